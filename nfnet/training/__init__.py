"""Training the network under Lightning, and the record of a run."""
