"""Solving with trained rules, beside their rivals."""
