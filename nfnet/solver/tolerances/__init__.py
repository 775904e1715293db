"""The levels at which an error passes and a singular value counts as zero, for a given precision."""
