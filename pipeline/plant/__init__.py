"""Plants from formulas, and enclosures of what a closed loop does to a set of states."""
