"""Deciding whether a loop meets a specification."""
