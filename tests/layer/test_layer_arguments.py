"""The layer reads its inputs as a batch of vectors, and checks its options when it is built."""

import math

import pytest
import torch
from systems import by_svd, normal
from torch import nn

import nfnet
from nfnet import InputError, NeuroFuzzySolver

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


def test_the_last_dimension_of_b_is_always_the_equations():
    A = normal(5, 3)
    b = normal(2, 5, 5)
    torch.testing.assert_close(nfnet.NeuroFuzzySolver()(A, b), b @ torch.linalg.pinv(A).T)
    with pytest.raises(nfnet.InputError, match=r"b must have shape \(..., 5\)"):
        nfnet.NeuroFuzzySolver()(A, normal(5, 2))


def test_a_learned_damp_may_cross_zero():
    layer = nfnet.NeuroFuzzySolver(nn.Parameter(torch.tensor(-0.5, dtype=torch.float64)))
    torch.testing.assert_close(layer(normal(5, 3), normal(5)), by_svd(normal(5, 3), normal(5), damp=0.5))


@pytest.mark.parametrize(
    "options",
    [{"damp": -1}, {"steps": 0}, {"steps": 2, "preconditioner": "factor"}, {"steps": 2, "tol": 1e-3}],
)
def test_bad_options_fail_when_the_layer_is_built(options):
    with pytest.raises(nfnet.InputError, match=list(options)[-1]):
        nfnet.NeuroFuzzySolver(**options)


def test_a_bound_that_is_nan_from_the_start_is_refused():
    with pytest.raises(InputError, match="lower is nan"):
        NeuroFuzzySolver(bounds=(torch.tensor([math.nan, 0]), torch.ones(3, 2)))
