"""Where A and b differ in dtype, the solution takes one that loses nothing of b."""

import pytest
import torch
from systems import LAYOUTS, as_layout, by_svd, error, normal, tensor

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


@pytest.mark.parametrize("layout", ["dense", "sparse", "numpy", "scipy"])
def test_an_integer_matrix_takes_the_dtype_of_b(layout):
    A = as_layout(torch.tensor([[2, 0], [0, 4]]), layout)
    torch.testing.assert_close(nfnet.solve(A, [1, 1]).x, tensor([0.5, 0.25]))
    torch.testing.assert_close(nfnet.solve(A, torch.ones(2)).x, torch.tensor([0.5, 0.25]))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_real_matrix_keeps_the_imaginary_part_of_b(layout):
    A = normal(5, 3)
    b = normal(5, dtype=torch.complex128)
    assert error(nfnet.solve(as_layout(A, layout), b).x, by_svd(A, b)) < 1e-13
