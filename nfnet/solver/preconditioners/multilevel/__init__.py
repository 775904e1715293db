"""Fuzzy multilevel weights: algebraic multigrid in which each unknown belongs, to a degree, to a few groups.

The degrees are an interpolation P, the groups are the unknowns of the smaller PᴴN P, and so on down to a
dense inverse. One V-cycle through these levels is M⁻¹. With neutral rules this is smoothed aggregation
(Vaněk, Mandel and Brezina), and a group is its aggregate. Throughout, ℓ_i = Σ_j |N_ij|.

`in_torch` is the plain statement of the method. `in_numba` builds the same levels with kernels.
"""
