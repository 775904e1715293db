"""What there is to learn from: a given system, a family, or generated problems."""
