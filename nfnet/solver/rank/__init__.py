"""Finding the rank and the null space of a matrix, without an SVD."""
