"""Factors, and iterative refinement with them."""
