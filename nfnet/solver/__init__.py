"""The iteration, stopping, preconditioners, minimum norm, trust and derivatives."""
