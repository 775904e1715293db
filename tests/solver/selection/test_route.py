"""Which methods run, and what `route` says of them."""

import pickle

import pytest
import torch
from systems import (
    as_layout,
    methods,
    normal,
    random_sparse,
    sparse_shelf,
    with_rank,
)

import nfnet
from nfnet import Status

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SHELF = sparse_shelf()
HEAVY_ROW = normal(9, 4) * torch.tensor([1e20] + [1] * 8, dtype=torch.float64)[:, None]


@pytest.mark.parametrize(
    ("A", "expected"),
    [
        (normal(6, 7), ["small Cholesky"]),
        (normal(6, 6), ["small LU"]),
        (normal(5, 6, 6), ["dense LU"]),
        (normal(400, 100), ["dense Cholesky"]),
        (with_rank(9, 5, 3), ["small SVD"]),
        (with_rank(9, 5, 3, condition=1e5), ["dense QR"]),
        (normal(1000, 6, 7), ["batched Cholesky"]),
        (torch.cat([normal(1000, 6, 7), with_rank(6, 7, 3)[None]]), ["batched Cholesky", "dense QR"]),
        (as_layout(normal(9, 5), "operator"), ["formed: dense Cholesky"]),
        (HEAVY_ROW, ["equilibrated rows: dense Cholesky", "dense QR", "Peters-Wilkinson LU"]),
        (SHELF["positive definite"], ["sparse Cholesky of A"]),
        (SHELF["semidefinite"], ["Polak-Ribière on A, with a shifted factor"]),
        (SHELF["tall"], ["sparse Cholesky of AᴴA"]),
        (SHELF["wide"], ["sparse Cholesky of AAᴴ"]),
        (SHELF["square"], ["sparse LU"]),
        (SHELF["square"][::-1], ["sparse LU with pivoting"]),
        (SHELF["gradient"], ["sparse Cholesky on the range"]),
        (random_sparse(30_000, 3_000), ["Polak-Ribière on AᴴA"]),
        (normal(0, 3), ["nothing to solve"]),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_each_kind_of_matrix_takes_its_own_route(A, expected):
    solution = nfnet.solve(A, normal(*A.shape[:-1], seed=3))
    assert methods(solution) == expected and solution.route[-1].reason is Status.CONVERGED
    if solution.iterations.ndim == 0:
        assert sum(stage.steps for stage in solution.route) == solution.iterations


@pytest.mark.parametrize(
    ("given", "rules"),
    [
        ({"preconditioner": "none", "network": nfnet.NeuroFuzzyNetwork(2)}, False),
        ({"preconditioner": "diagonal"}, False),
        ({"preconditioner": "diagonal", "network": nfnet.NeuroFuzzyNetwork(2)}, True),
        ({"preconditioner": "sweep"}, True),
        ({"preconditioner": "factor"}, False),
    ],
)
def test_the_route_says_whether_rules_weighted_the_steps(given, rules):
    solution = nfnet.solve(SHELF["tall"], normal(400), **given)
    (stage,) = pickle.loads(pickle.dumps(solution)).route
    assert (stage.rules, stage.preconditioner) == (rules, given["preconditioner"])
    assert ("with rules" in repr(stage)) == rules


def test_a_matrix_that_only_looks_definite_goes_on_to_the_normal_equations():
    route = nfnet.solve(SHELF["indefinite"], normal(169), preconditioner="diagonal").route
    assert [(stage.method, stage.reason.name) for stage in route] == [
        ("Polak-Ribière on A", "NOT_POSITIVE_DEFINITE"),
        ("Polak-Ribière on AᴴA", "CONVERGED"),
    ]
