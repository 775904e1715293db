"""The derivatives of a converged solve agree with finite differences and with `torch.linalg.pinv`."""

from itertools import product

import pytest
import torch
from derivatives import by_normal_equations, by_pinv, gradients
from systems import PRECONDITIONERS, SHAPES, as_layout, error, normal, with_rank
from torch.autograd import gradcheck, gradgradcheck

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [*SHAPES, "definite", "semidefinite"])
def test_gradients_and_tangents_agree_with_pinv(shape, dtype, name):
    A = with_rank(*SHAPES.get(shape, (6, 6, 6 if shape == "definite" else 4)), dtype)
    A = A if shape in SHAPES else A @ A.mH
    b = normal(len(A), 2, dtype=dtype, seed=4)
    expected = gradients(by_pinv, A, b)
    for layout in ("dense", "sparse", "operator"):
        found = gradients(
            lambda A, b, layout=layout: nfnet.solve(as_layout(A, layout), b, preconditioner=name).x, A, b
        )
        torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-8)
    tangents = normal(*A.shape, dtype=dtype, seed=5), normal(*b.shape, dtype=dtype, seed=6)
    torch.testing.assert_close(
        torch.func.jvp(lambda A, b: nfnet.solve(A, b, preconditioner=name).x, (A, b), tangents),
        torch.func.jvp(by_pinv, (A, b), tangents),
    )


@pytest.mark.parametrize("shape", [(3, 3), (4, 2), (2, 4)])
@pytest.mark.parametrize(
    ("layout", "dtype"),  # torch cannot differentiate the building of a complex CSR tensor
    [("csr", torch.float64), *product(["dense", "coo", "operator"], [torch.float64, torch.complex128])],
)
def test_every_input_passes_gradcheck_and_gradgradcheck(layout, shape, dtype):
    m, n = shape
    keep = (torch.arange(m * n) != 1).reshape(m, n)
    places = keep.nonzero().T

    def solve(values, b, damp=0.0, weights=None):
        if layout == "coo":  # unsorted, with every entry in two halves
            A = torch.sparse_coo_tensor(places.flip(1).repeat(1, 2), values.flip(0).repeat(2) / 2, shape)
        elif layout == "csr":
            A = torch.sparse_csr_tensor(
                torch.cat([torch.zeros(1), keep.sum(1).cumsum(0)]).long(), places[1], values, shape
            )
        elif layout == "operator":
            A = nfnet.Operator(
                shape,
                lambda x: values.new_zeros(m).index_add(0, places[0], values.sinh() * x[places[1]]),
                parameters=[values],
            )
        else:
            A = values.new_zeros(shape).index_put(tuple(places), values)
        return nfnet.solve(A, b, damp, weights).x

    inputs = [
        normal(m * n - 1, dtype=dtype),
        normal(m, dtype=dtype, seed=1),
        normal() * 0 + 0.7,
        1 + normal(m, seed=2).abs(),
    ]
    inputs = [tensor.requires_grad_() for tensor in inputs]
    for given in (inputs, inputs[:2]):
        assert gradcheck(solve, given, fast_mode=True, check_forward_ad=layout == "dense")
        assert gradgradcheck(solve, given, fast_mode=True, check_fwd_over_rev=layout == "dense")


@pytest.mark.parametrize("shape", ["singular square", "singular tall", "singular wide"])
def test_second_derivatives_among_matrices_of_one_rank(shape):
    m, n, rank = SHAPES[shape]
    inputs = [normal(*size, seed=k).requires_grad_() for k, size in enumerate([(m, rank), (rank, n), (m,)])]
    assert gradgradcheck(lambda left, right, b: nfnet.solve(left @ right, b).x, inputs, fast_mode=True)


@pytest.mark.parametrize("shape", ["square", "tall", "singular wide"])
@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_gradients_at_extreme_scales(shape, size):
    A = with_rank(*SHAPES[shape])
    b = normal(SHAPES[shape][0])
    found = gradients(lambda A, b: nfnet.solve(A * size, b * size).x, A, b)
    torch.testing.assert_close(found, gradients(by_pinv, A, b))


@pytest.mark.parametrize("shape", [(5, 3), (3, 5)])
def test_gradients_with_faint_damping_on_a_singular_matrix(shape):
    A = with_rank(*shape, 2)
    b = normal(shape[0])
    damp = 2e-5
    found = gradients(lambda A, b: nfnet.solve(A, b, damp).x, A, b)
    wanted = gradients(lambda A, b: by_normal_equations(A, b, normal() * 0 + damp, torch.ones_like(b)), A, b)
    assert max(error(*pair) for pair in zip(found, wanted, strict=True)) < 1e-5
