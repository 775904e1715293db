"""Step rules mean to the solver what they say, and bad ones cost steps but not the answer."""

import pytest
import torch
from systems import by_svd, error, normal, sparse_shelf

import nfnet
from nfnet import NeuroFuzzyNetwork

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")
SHELF = sparse_shelf()


def test_a_written_weight_is_the_relaxation_of_the_sweep():
    A = torch.from_numpy(SHELF["positive definite"].toarray())
    b = normal(169)
    network = NeuroFuzzyNetwork.from_rules("IF anything THEN weight is 1.7", ["row_sum"])
    D = A.diag().diag() / 1.7
    p = torch.linalg.solve((D + A.tril(-1)) @ D.inverse() @ (D + A.triu(1)), b)
    x = nfnet.solve(A, b, network=network, max_iter=1, on_failure="ignore").x
    assert error(x, p * (p @ b) / (p @ A @ p)) < 1e-6


def test_step_rules_with_another_link_are_refused():
    network = NeuroFuzzyNetwork.from_rules("IF anything THEN weight is 1.7", ["row_sum"], link="identity")
    with pytest.raises(nfnet.InputError, match='link="exp"'):
        nfnet.solve(normal(3, 3), normal(3), network=network)


def test_a_badly_trained_network_costs_steps_but_not_the_answer():
    A = SHELF["gradient"]
    b = normal(SHELF["gradient"].shape[0])
    torch.manual_seed(0)
    network = nfnet.NeuroFuzzyNetwork(8)
    network.c.data.normal_(0, 3)
    for name in ("auto", "diagonal", "sweep"):
        solution = nfnet.solve(A, b, preconditioner=name, network=network)
        assert error(solution.x, by_svd(A, b)) < 1e-10
        assert solution.iterations != nfnet.solve(A, b, preconditioner=solution.preconditioner).iterations
