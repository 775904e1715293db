"""Trust rules that are written in words mean to a robust solve what they say."""

from systems import by_svd, error, normal

import nfnet
from nfnet import NeuroFuzzyNetwork


def test_two_plain_trust_rules_find_outliers():
    A = normal(200, 3)
    b = normal(200, 3) @ normal(3, seed=1) + 0.1 * normal(200, seed=2)
    b[:20] += 3
    rules = "IF residual is small THEN trust is 0.95\nIF residual is large THEN trust is 0.002"
    solution = nfnet.solve(A, b, robust=NeuroFuzzyNetwork.from_rules(rules))
    assert solution.trust[:20].max() < 0.003 and solution.trust[20:].median() > 0.9
    assert error(solution.x, by_svd(A[20:], b[20:])) < 0.01
