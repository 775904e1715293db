"""Methods that recast a system for other methods."""
