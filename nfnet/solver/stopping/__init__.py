"""The one test of convergence: how far an iterate is from solving its problem, by its recomputed residual.

Residuals are measured twice where the rows are uneven: as given, and with all rows brought to one size. Both
must pass, so that no equation is ignored for its units. Unknowns are measured with B's columns scaled to
length 1. `kernels.batch` holds a compiled twin.
"""
