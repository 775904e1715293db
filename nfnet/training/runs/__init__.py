"""Whole runs: on one system, on a family, and for trust rules."""
