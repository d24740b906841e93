"""Boxes, norms, regions, grids and the spatial index. NumPy and float64 throughout."""
