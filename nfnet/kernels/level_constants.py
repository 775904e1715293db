"""What both forms of the multilevel preconditioner share. Importing this does not load Numba."""

#: A link joins two unknowns in a group from this share of the larger of their largest links.
STRONG = 0.22
#: A link below this share of its row's largest gives no degree of membership, which keeps the levels sparse.
WEAK = 0.1
#: An unknown whose links sum to less than this share of its diagonal is left to the smoothing.
DOMINANT = 0.1
#: A diagonal or an eigenvalue below this share of the finest diagonals that it stands for is rounding.
NULL = 1e-12
#: The most unknowns on the last level.
COARSEST = 48
#: Where N P would have this many times N's entries, as on a random graph, memberships are crisp.
MOST_FILL = 2.5

#: What rules are asked for. The `part` input takes these values.
LINK, OWN, FIRST, SECOND = range(4)
#: With neutral rules: the damping of the interpolation, and Chebyshev's weights for two smoothing steps.
NEUTRAL = (4 / 3, 4 / 3, 1.1, 2.8)
#: The most that rules may multiply or divide those by, as a logarithm.
LARGEST_SCORE = 3.0

#: The features of an unknown, and then those that only a link has. All lie in [-1, 1].
OF_UNKNOWNS = ("share", "seed", "group_size", "excess", "dominance", "peak")
OF_LINKS = ("strength", "far_strength", "far_share", "far_seed")
#: The group size at which that feature is 1/2.
MIDDLING_GROUP = 8.0
