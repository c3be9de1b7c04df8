"""Atlases and sets as polygons in a plane, and on Matplotlib axes."""
