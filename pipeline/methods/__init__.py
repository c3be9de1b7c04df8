"""The ways to answer a question about a closed loop, and the one place that chooses among them."""
