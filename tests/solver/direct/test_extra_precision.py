"""Refinement in extra precision removes the error in cond² from a small fit."""

import pytest
import torch
from systems import by_svd, error, normal, with_rank
from uneven import exactly

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


def test_a_very_ill_conditioned_fit_with_a_large_residual_keeps_its_digits():
    A = with_rank(40, 8, 8, condition=1e11)
    outside = normal(40, seed=5)
    outside -= A @ by_svd(A, outside)
    b = A @ normal(8, seed=6) + outside
    assert error(nfnet.solve(A, b).x, torch.from_numpy(exactly(A, b))) < 3e-5
