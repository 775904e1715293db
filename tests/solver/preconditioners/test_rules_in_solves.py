"""Rules in words mean to the solver what they say."""

import pytest
import torch
from systems import by_svd, error, normal, sparse_shelf

import nfnet
from nfnet import NeuroFuzzyNetwork

SHELF = sparse_shelf()


def test_a_written_weight_is_the_relaxation_of_the_sweep():
    A, b = torch.from_numpy(SHELF["positive definite"].toarray()), normal(169)
    network = NeuroFuzzyNetwork.from_rules("IF anything THEN weight is 1.7", ["row_sum"])
    D = A.diag().diag() / 1.7
    p = torch.linalg.solve((D + A.tril(-1)) @ D.inverse() @ (D + A.triu(1)), b)
    x = nfnet.solve(A, b, network=network, max_iter=1, on_failure="ignore").x
    assert error(x, p * (p @ b) / (p @ A @ p)) < 1e-6


def test_step_rules_with_another_link_are_refused():
    network = NeuroFuzzyNetwork.from_rules("IF anything THEN weight is 1.7", ["row_sum"], link="identity")
    with pytest.raises(nfnet.InputError, match='link="exp"'):
        nfnet.solve(normal(3, 3), normal(3), network=network)


def test_two_plain_trust_rules_find_outliers():
    A, b = normal(200, 3), normal(200, 3) @ normal(3, seed=1) + 0.1 * normal(200, seed=2)
    b[:20] += 3
    rules = "IF residual is small THEN trust is 0.95\nIF residual is large THEN trust is 0.002"
    solution = nfnet.solve(A, b, robust=NeuroFuzzyNetwork.from_rules(rules))
    assert solution.trust[:20].max() < 0.003 and solution.trust[20:].median() > 0.9
    assert error(solution.x, by_svd(A[20:], b[20:])) < 0.01


def test_learning_on_a_false_assumption_is_refused():
    with pytest.raises(nfnet.InputError, match="not positive definite"):
        nfnet.training.fit([SHELF["indefinite"]], "positive_definite", epochs=1)
