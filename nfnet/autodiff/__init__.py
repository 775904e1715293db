"""The derivatives of a solve, the life of its set-up, and its capture in graphs."""
