"""Which states converge to a fixed point."""
