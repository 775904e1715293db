"""The recipe of docs/architecture.md for a new preconditioner works."""

import numpy as np
import pytest
import torch
from systems import by_svd, error, normal, sparse_shelf

import nfnet
from nfnet.solver.preconditioners.base import Preconditioner
from nfnet.solver.selection import preconditioners

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SHELF = sparse_shelf()


class Tridiagonal(Preconditioner):
    name = "tridiagonal"

    @classmethod
    def build(cls, form, rules, default=None):
        M = cls()
        M.band = form.product(torch.eye(form.size, dtype=form.matrix.dtype)[None])[0].tril(1).triu(-1)
        M.band = M.band + M.band.diagonal(0, -2, -1).diag_embed()
        return M

    def apply(self, g):
        return torch.linalg.solve(self.band, g)


@pytest.mark.parametrize("case", ["positive definite", "gradient", "divergence"])
def test_a_new_preconditioner_needs_only_its_class_and_its_name(case, monkeypatch):
    monkeypatch.setitem(preconditioners.NAMED, Tridiagonal.name, Tridiagonal)
    A, b = SHELF[case], normal(SHELF[case].shape[0]).requires_grad_()
    solution = nfnet.solve(A, b, preconditioner="tridiagonal")
    solution.x.sum().backward()
    assert solution.preconditioner == "tridiagonal" and error(solution.x, by_svd(A, b.detach())) < 1e-10
    assert (b.grad - by_svd(A.T, np.ones(A.shape[1]))).norm() < 1e-8
