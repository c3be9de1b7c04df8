"""Whether a closed loop meets a specification from a set of starting states."""
