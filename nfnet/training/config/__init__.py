"""A config's schema, and its files."""
