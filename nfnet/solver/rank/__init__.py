"""Rank, null spaces and the solution of least norm."""
