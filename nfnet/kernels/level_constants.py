"""What both forms of the multilevel preconditioner share. Importing this does not load Numba.

A link is an entry N_ij off the diagonal. A group is what the literature on multigrid calls an aggregate.
"""

#: A link is strong if -N_ij is above this share of the largest link of i and of j. Groups follow only strong
#: links, so that they do not reach across a jump in the coefficients or against an anisotropy.
STRONG = 0.22
#: A link below this share of its row's largest gives no degree of membership, which keeps the levels sparse.
WEAK = 0.1
#: An unknown whose links sum to less than this share of its diagonal joins no group. The smoothing alone
#: removes its error, so a diagonally dominant matrix needs no further level.
DOMINANT = 0.1
#: A diagonal or an eigenvalue below this share of the finest diagonals that it stands for is rounding. To
#: invert it would amplify errors along the null space of a singular N.
NULL = 1e-12
#: The most unknowns on the last level, which is solved as a dense matrix.
COARSEST = 48
#: Where N P would have this many times N's entries, as on a random graph, each unknown belongs to its own
#: group only. The next level would otherwise be nearly dense.
MOST_FILL = 2.5

# The weights that rules are asked for, as values of their input `part`.
LINK = 0  # the damping of a link's share in the interpolation
OWN = 1  # the damping of the row sum's share in it
FIRST = 2  # the weight of the first smoothing step
SECOND = 3  # the weight of the second
#: Each part's weight under neutral rules: smoothed aggregation's 4/3, and Chebyshev's weights for two steps.
NEUTRAL = (4 / 3, 4 / 3, 1.1, 2.8)
#: Rules may multiply or divide a neutral weight by at most e to this power, which keeps the cycle finite.
LARGEST_SCORE = 3.0

#: The features of an unknown, and those that only a link has. All lie in [-1, 1]; see docs/multilevel.md.
OF_UNKNOWNS = ("share", "seed", "group_size", "excess", "dominance", "peak")
OF_LINKS = ("strength", "far_strength", "far_share", "far_seed")
#: The group size at which the feature `group_size` is 1/2. Saved rules depend on it.
MIDDLING_GROUP = 8.0
