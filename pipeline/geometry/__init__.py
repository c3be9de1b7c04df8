"""Convex polyhedra, one and many: cutting, mapping and measuring them."""
