"""The questions that can be put about a closed loop, one in each file. `analysis.py` says what they have in common."""
