"""Fuzzy multilevel weights: each unknown belongs, to a degree, to a few groups.

The degrees are an interpolation P, the groups are the unknowns of the smaller PᴴN P, and so on down to a
factor. One V-cycle through these levels is M⁻¹. With neutral rules this is smoothed aggregation.
"""
