"""Dense, sparse, matrix-free and sharded matrices: products, and no solver logic."""
