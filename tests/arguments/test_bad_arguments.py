"""A bad argument of `solve` is refused with a message that names it and says what is wrong."""

import re

import pytest
import torch
from systems import as_layout, normal

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
COMPLEX = normal(4, 3, dtype=torch.complex128)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": normal(4)}, "A must have shape (..., m, n), got (4,)"),
        ({"A": [[1, 2], [3]]}, "A must be a tensor or a rectangular array of numbers, got list"),
        ({"A": "matrix.mtx"}, "got str"),
        (
            {"A": torch.sparse_coo_tensor([[9], [0]], [1.0], (4, 3), check_invariants=False)},
            "do not fit its shape",
        ),
        (
            {"A": nfnet.Operator((4, 3), lambda x: COMPLEX @ x, lambda y: COMPLEX.T @ y, COMPLEX.dtype)},
            "not the adjoint",
        ),
        (
            {"A": nfnet.Operator((4, 3), lambda x: x)},
            "matvec must return a tensor of shape (4,), got shape (3,)",
        ),
        ({"A": nfnet.Operator((4, 3), lambda x: normal(4, 3) @ x.detach())}, "give the Operator an rmatvec"),
        ({"A": nfnet.Operator((4, 3), lambda x: normal(4, 3) @ x + 1)}, "not linear: move any bias"),
        ({"b": None}, "b must be"),
        ({"b": normal(3)}, "A's 4 rows, got (3,)"),
        ({"b": normal(2, 4)}, "b[..., None]"),
        ({"b": torch.ones(4, device="meta")}, "b is on meta but A is on cpu"),
        ({"A": normal(2, 4, 3), "b": normal(3, 4, 1)}, "A has (2,) and b has (3,)"),
        ({"A": torch.ones(4, 3), "b": normal(4) * 1e100}, "b has values too large"),
        ({"weights": [1, 1, -2, 1]}, "weights must not be negative, got -2 at [2]"),
        ({"weights": [1, 1]}, "weights must have shape (..., 4), one for each equation, got (2,)"),
        ({"damp": -1.0}, "damp must not be negative, got -1"),
        ({"damp": float("nan")}, "damp is nan"),
        ({"damp": 1j}, "damp must be real"),
        ({"x0": normal(4)}, "x0 must have the solution's shape (3,), got (4,)"),
        ({"tol": "1e-8"}, "tol must be a number of at least 0, or None, got '1e-8'"),
        ({"max_iter": 2.5}, "max_iter must be a whole number"),
        ({"preconditioner": "ilu"}, "'multilevel', 'factor' or a function, got 'ilu'"),
        ({"preconditioner": lambda g: g[:1]}, "preconditioner must return a tensor of shape (3,)"),
        ({"assume": "spd"}, "assume must be one of"),
        ({"assume": "positive_definite"}, "needs a square A, got 4×3"),
        ({"on_failure": True}, "on_failure must be one of"),
        ({"network": "rules.json"}, "NeuroFuzzyNetwork.load"),
        ({"network": nfnet.NeuroFuzzyNetwork(["colour"])}, "network reads colour"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(nfnet.InputError, match=re.escape(message)):
        nfnet.solve(**({"A": normal(4, 3), "b": normal(4)} | arguments))


@pytest.mark.parametrize("bad", [float("nan"), float("inf"), -float("inf")])
@pytest.mark.parametrize("layout", ["dense", "sparse", "csc", "scipy"])
def test_nan_and_infinity_are_refused_with_their_position(layout, bad):
    A = normal(4, 3)
    b = normal(4)
    b[3] = bad
    with pytest.raises(nfnet.InputError, match=rf"b\[3\] is {bad}"):
        nfnet.solve(as_layout(A, layout), b)
    A[2, 1] = bad
    with pytest.raises(nfnet.InputError, match=rf"A\[2, 1\] is {bad}"):
        nfnet.solve(as_layout(A, layout), normal(4))
    with pytest.raises(nfnet.InputError, match="matvec gave NaN or infinity in row 2"):
        nfnet.solve(as_layout(A, "operator"), normal(4))


def test_nan_in_a_large_batch_is_located():
    A = normal(17, 59, 6, 7)
    A[3, 4, 5, 6] = torch.nan
    with pytest.raises(nfnet.InputError, match=r"A\[3, 4, 5, 6\] is nan"):
        nfnet.solve(A, normal(17, 59, 6))
