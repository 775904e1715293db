"""Krylov iterations: Polak-Ribière conjugate gradients, and MINRES and BiCGStab for square systems."""
