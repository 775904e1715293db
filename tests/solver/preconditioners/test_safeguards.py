"""Preconditioners with rules that have diverged, in low precision, and where their steps gain nothing."""

import math

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from systems import by_svd, error, normal, sparse_shelf

import nfnet
from nfnet.fuzzy.shipped_rules import shipped_copy

DEFINITE = sparse_shelf()["positive definite"]


@pytest.mark.parametrize("layout", ["sparse", "dense"])
@pytest.mark.parametrize(
    ("name", "rules", "parameter", "value"),
    [
        ("diagonal", "step", "c", 1e3),
        ("sweep", "step", "c", math.nan),
        ("multilevel", "multilevel", "c", math.nan),
        ("multilevel", "multilevel", "m", 1e30),
    ],
)
def test_rules_that_have_diverged_still_give_a_usable_preconditioner(name, rules, parameter, value, layout):
    network = shipped_copy(rules).requires_grad_(False)
    getattr(network, parameter).fill_(value)
    A = DEFINITE if layout == "sparse" else DEFINITE.toarray()
    solution = nfnet.solve(A, normal(169), preconditioner=name, network=network)
    assert len(solution.route) == 1 and error(solution.x, by_svd(A, normal(169))) < 1e-9


def test_a_function_that_works_in_half_precision_reaches_single_precision():
    A = DEFINITE.astype(np.float32)
    b = normal(169).float()
    solution = nfnet.solve(A, b, preconditioner=lambda v: (v.half() / 4).float(), max_iter=500)
    assert len(solution.route) == 1 and error(solution.x, by_svd(A, b)) < 1e-5


def test_steps_with_a_shifted_factor_are_given_up_once_they_stall():
    fourth_differences = scipy.sparse.diags_array([1.0, -4, 6, -4, 1], offsets=range(5), shape=(1496, 1500))
    solution = nfnet.solve(fourth_differences, normal(1496), preconditioner="factor", max_iter=400)
    assert solution.converged and solution.route[0].steps < 200


@pytest.mark.parametrize(("name", "converges"), [("bcsstk03", True), ("illc1033", False)])
def test_neutral_levels_outlast_a_plateau_and_give_up_a_hopeless_solve(name, converges, data):
    A = scipy.sparse.csr_array(scipy.io.mmread(data / "matrices" / f"{name}.mtx.gz"))
    options = {"preconditioner": "multilevel", "network": "neutral", "on_failure": "ignore"}
    solution = nfnet.solve(A, normal(A.shape[0]), tol=1e-8 if converges else None, **options)
    assert solution.converged or not converges
    assert solution.route[0].steps < 2000
