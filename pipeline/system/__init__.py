"""The closed loop, its state space, the formulas of its plant, and plain simulation."""
