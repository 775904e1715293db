"""Least squares within bounds: find which unknowns lie on one, and solve for the others as usual."""
