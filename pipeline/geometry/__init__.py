"""Polyhedra, their unions, linear programs and the tolerance policy."""
