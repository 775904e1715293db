"""The one test of convergence, which measures an iterate by its recomputed residual.

Unknowns are measured with B's columns scaled to length 1. Where the rows are uneven, a residual is measured
twice: as given, and with all rows brought to one size. Both must pass, so that no equation is ignored because
of its units. `kernels.batch_errors` holds a compiled twin of the test.
"""
