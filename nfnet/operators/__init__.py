"""The kinds of matrix that the solver can multiply by: dense, sparse, matrix-free and sharded.

`base.Matrix` is their common interface, and `convert.as_matrix` makes one from whatever a user passes as A.
Nothing here solves a system.
"""
