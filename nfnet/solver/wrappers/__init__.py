"""Methods that recast a system, and leave the solving to other methods."""
