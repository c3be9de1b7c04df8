"""Reachable Polyhedral Marching: from a pattern to its region, across a facet, and on through the domain."""
