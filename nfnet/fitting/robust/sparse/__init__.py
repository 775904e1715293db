"""Trust for a sparse A, such as a pose graph, in which only a few other equations check each one."""
