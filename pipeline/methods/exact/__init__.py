"""The method for piecewise affine loops: polyhedra are mapped through the regions of the atlas."""
