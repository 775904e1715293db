"""The V-cycle where rounding could spoil it: along null spaces, and beyond the range of singles."""

import numpy as np
import pytest
import scipy.sparse
import torch
from level_cases import laplacian
from systems import by_svd, error, normal

import nfnet

DEFINITE = scipy.sparse.csr_array(laplacian(16) + scipy.sparse.eye_array(256) / 100)
SINGULAR = {
    "a null eigenvalue on the last level": laplacian(13, seed=13),
    "a group that is a whole component": scipy.sparse.block_diag(
        [laplacian(20), *(laplacian(3, seed) for seed in range(60))]
    ),
    "a last level that is all null": scipy.sparse.block_diag(
        [laplacian(2, seed) for seed in range(40)]
    ).toarray(),
}


def solve_in_few_steps(A, b):
    solution = nfnet.solve(A, b, preconditioner="multilevel", max_iter=60)
    assert len(solution.route) == 1 and solution.iterations < 30
    return solution.x


@pytest.mark.parametrize("case", SINGULAR)
def test_rounding_along_a_null_space_is_not_inverted(case):
    A = SINGULAR[case]
    b = normal(A.shape[0])
    assert error(solve_in_few_steps(A, b), by_svd(A, b)) < 1e-9


@pytest.mark.parametrize("seed", range(8))
def test_fixed_steps_in_single_precision_do_not_drift_along_the_null_space(seed):
    A = torch.from_numpy(laplacian(16, seed).toarray()).float()
    options = {"preconditioner": "multilevel", "network": "neutral", "assume": "positive_definite"}
    x = nfnet.NeuroFuzzySolver(steps=10, **options)(A, A @ normal(256).float())
    assert abs(x.mean()) < 0.3


def test_a_solution_too_small_for_single_precision_takes_no_more_steps():
    x = solve_in_few_steps(1e18 * DEFINITE, 1e-19 * normal(256))
    assert error(1e37 * x, by_svd(DEFINITE, normal(256))) < 1e-9


def test_two_parts_in_units_beyond_the_range_of_single_precision_take_no_more_steps():
    x = solve_in_few_steps(scipy.sparse.block_diag([DEFINITE, 1e-80 * DEFINITE], "csr"), normal(512))
    expected = np.linalg.solve(DEFINITE.toarray(), normal(512)[256:].numpy())
    assert error(1e-80 * x[256:], torch.from_numpy(expected)) < 1e-9
