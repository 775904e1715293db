"""Multilevel solves of awkward matrices, against the SVD or a sparse factor."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from level_cases import MATRICES, laplacian
from systems import by_svd, differences, error, methods, normal

import nfnet
from nfnet.operators.convert import as_matrix
from nfnet.solver.algebra.forms import Form
from nfnet.solver.preconditioners.multilevel.preconditioner import Multilevel
from nfnet.training.data import mesh_kinds

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


def test_a_mesh_that_is_numbered_at_random_is_renumbered(monkeypatch):
    monkeypatch.setattr("nfnet.operators.pattern._NEAR", 100)
    order = np.random.default_rng(0).permutation(37**2)
    A = scipy.sparse.csr_array(MATRICES["definite"]())[order][:, order]
    b = normal(37**2, 2)
    assert Multilevel(Form(as_matrix(A, None)[0], hermitian=True), None).numba_levels.order is not None
    solution = nfnet.solve(A, b, preconditioner="multilevel")
    assert solution.iterations.max() < 40 and error(solution.x, by_svd(A, b)) < 1e-10


def test_one_unsymmetric_entry_is_noticed_in_a_mesh_that_is_numbered_at_random(monkeypatch):
    monkeypatch.setattr("nfnet.operators.pattern._NEAR", 100)
    order = np.random.default_rng(0).permutation(37**2)
    A = scipy.sparse.csr_array(MATRICES["definite"]())[order][:, order]
    assert as_matrix(A, None)[0].looks_definite(1e-13)
    A.data[A.data.argmin()] *= 1.001
    assert not as_matrix(A, None)[0].looks_definite(1e-13)


@pytest.mark.parametrize("name", ["auto", "multilevel", "sweep"])
@pytest.mark.parametrize("shift", [1e-6, 4e-6, 7e-6, 2e-5])
def test_a_shift_that_single_precision_resolves_is_kept(shift, name):
    A = (differences(20).T @ differences(20) + shift * scipy.sparse.eye_array(400)).astype("f4")
    b = 1 + normal(400)
    solution = nfnet.solve(A, b, preconditioner=name, on_failure="ignore")
    assert solution.converged and error(solution.x, by_svd(A, b, 400)) < 1e-3


@pytest.mark.parametrize("name", ["auto", "multilevel", "factor"])
def test_links_below_single_precision_still_tie_a_random_walk_to_its_seeds(name):
    A = mesh_kinds.segmentation(np.random.default_rng(1), 105).astype("f4")
    b = normal(105**2).abs().float()
    expected = scipy.sparse.linalg.spsolve(scipy.sparse.csc_array(A, dtype=float), b.double().numpy())
    assert error(nfnet.solve(A, b, preconditioner=name).x, torch.from_numpy(expected)) < 1e-5


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["multilevel", "sweep", "auto"])
def test_a_graph_of_many_components_gets_the_least_norm_answer_and_its_gradient(name, dtype):
    parts = (
        [laplacian(side, side) for side in (110, 20, 3, 2)]
        + [laplacian(2)] * 40
        + [scipy.sparse.csr_array((3, 3))]
    )
    A = scipy.sparse.block_diag(parts, "csr")
    labels = np.repeat(range(len(parts)), [p.shape[0] for p in parts])
    labels[-3:] += np.arange(3)

    def pseudo_inverse(v):
        def centred(v):
            return v - (np.bincount(labels, v) / np.bincount(labels))[labels]

        anchors = scipy.sparse.diags_array(1.0 * (np.diff(labels, prepend=-1) > 0))
        return torch.from_numpy(
            centred(scipy.sparse.linalg.spsolve(A + anchors, centred(v.detach().numpy())))
        )

    b = normal(len(labels)).requires_grad_()
    cotangent = normal(len(labels), seed=1)
    solution = nfnet.solve(A.astype(dtype), b, preconditioner=name)
    (solution.x * cotangent).sum().backward()
    assert methods(solution) == ["Polak-Ribière on A"] and (name == "sweep" or solution.iterations < 40)
    bound = 1e-9 if dtype is np.float64 else 1e-3
    assert error(solution.x, pseudo_inverse(b)) < bound and error(b.grad, pseudo_inverse(cotangent)) < bound


def test_constants_are_not_taken_for_the_whole_of_a_wider_null_space():
    second = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(118, 120))
    A = second.T @ second
    b = normal(120)
    assert error(nfnet.solve(A, b, preconditioner="multilevel").x, by_svd(A, b, 118)) < 1e-6
