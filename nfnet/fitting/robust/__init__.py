"""Solves that weight each equation by the trust that rules put in it."""
