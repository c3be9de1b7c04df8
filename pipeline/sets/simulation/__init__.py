"""The simulation test, which looks for a trajectory that contradicts a set."""
