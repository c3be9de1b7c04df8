"""Where the state rests, and whether it returns there."""
