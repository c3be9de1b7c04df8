"""Deciding whether any input meets a VNN-LIB specification."""
