"""The operations of formulas and the activations of networks, each with its value, bounds and derivative."""
