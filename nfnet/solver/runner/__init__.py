"""The entry to this package: `Solver` sets a matrix up and runs its methods, and `Cache` keeps one."""
