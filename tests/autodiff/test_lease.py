"""The backward pass sees the system that was solved, and keeps it no longer than a saved tensor."""

import gc
import weakref

import numpy as np
import pytest
import torch
from systems import as_layout, by_svd, error, normal, random_sparse, sparse_shelf, stored_entries
from torch.utils.checkpoint import checkpoint

import nfnet
from nfnet.solver.runner import solver

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
DENSE = torch.from_numpy(random_sparse(200, 80).toarray())
SHELF = sparse_shelf()


@pytest.mark.parametrize("layout", ["numpy", "scipy", "csr", "sparse"])
@pytest.mark.parametrize("through", ["solve", "prepare", "layer", "steps"])
def test_a_matrix_that_changes_before_the_backward_pass_does_not_change_the_gradient(layout, through):
    A = as_layout(DENSE.clone(), layout)
    b = normal(200).requires_grad_()
    A = A.tocsr() if layout == "scipy" else A
    solve = {
        "solve": lambda: nfnet.solve(A, b).x,
        "prepare": lambda: nfnet.prepare(A).solve(b).x,
        "layer": lambda: nfnet.NeuroFuzzySolver()(A, b),
        "steps": lambda: nfnet.NeuroFuzzySolver(steps=60)(A, b),
    }
    x = solve[through]()
    entries = stored_entries(A)
    entries *= 3
    x.sum().backward()
    assert error(b.grad, by_svd(DENSE.T, np.ones(80))) < 1e-8


def test_nor_do_a_numpy_b_and_damp():
    b = normal(200).numpy()
    damp = np.array(0.5)
    weights = torch.ones(200, dtype=torch.float64).requires_grad_()
    first, second = (nfnet.solve(DENSE, b, damp, weights).x.sum() for _ in range(2))
    expected = torch.autograd.grad(first, weights)
    b *= 2
    damp *= 2
    torch.testing.assert_close(torch.autograd.grad(second, weights), expected)


@pytest.fixture
def solvers(monkeypatch):
    """A weak reference to each set-up. The collector is off, so that a cycle would show."""
    made = []
    Traits = solver.Traits

    def watched(*given):
        traits = Traits(*given)
        made.append(weakref.ref(traits))
        return traits

    monkeypatch.setattr(solver, "Traits", watched)
    gc.disable()
    yield made
    gc.enable()


def watched(scale, layout, kept):
    """A matrix of this layout, whose memory a weak reference follows."""
    entries = DENSE.numpy().copy() if layout != "csr" else random_sparse(200, 80).data
    kept.append(weakref.ref(entries))
    if layout == "csr":
        pattern = as_layout(DENSE, "csr")
        return torch.sparse_csr_tensor(
            pattern.crow_indices(), pattern.col_indices(), torch.from_numpy(entries), DENSE.shape
        )
    return as_layout(torch.from_numpy(entries), layout)


@pytest.mark.parametrize("name", ["auto", "diagonal", "sweep"])
@pytest.mark.parametrize("layout", ["dense", "csr", "operator"])
def test_a_running_total_of_losses_keeps_neither_matrices_nor_factors(solvers, layout, name):
    total = 0
    kept = []
    b = normal(200).requires_grad_()
    for step in range(3):
        loss = nfnet.solve(watched(step, layout, kept), b, preconditioner=name).x.sum()
        assert solvers[-1]() is not None
        loss.backward()
        total = total + loss
    assert total.grad_fn is not None and [ref() for ref in solvers + kept] == [None] * len(solvers + kept)


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_under_checkpoint_the_set_up_is_dropped_and_made_once_more(solvers, layout):
    scale = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)

    def block(scale):
        return nfnet.solve(as_layout(DENSE * scale, layout), normal(200)).x.sum()

    loss = checkpoint(block, scale, use_reentrant=False)
    assert [ref() for ref in solvers] == [None]
    loss.backward()
    assert len(solvers) == 2 and scale.grad == pytest.approx(-float(by_svd(DENSE, normal(200)).sum()) / 4)


@pytest.mark.parametrize("layout", ["dense", "csr", "operator"])
def test_a_hook_that_copies_the_saved_tensors_costs_a_second_set_up_and_nothing_else(layout):
    b = normal(200).requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, lambda tensor: tensor):
        x = nfnet.solve(as_layout(DENSE, layout), b).x
    x.sum().backward()
    assert error(b.grad, by_svd(DENSE.T, np.ones(80))) < 1e-12


def test_backward_reuses_the_set_up_and_saves_no_steps(monkeypatch):
    built = []
    Traits = solver.Traits
    monkeypatch.setattr(solver, "Traits", lambda *given: built.append(1) or Traits(*given))
    A = as_layout(torch.from_numpy(SHELF["positive definite"].toarray()), "sparse").requires_grad_()

    def saved_by(tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            solution = nfnet.solve(A, normal(169), tol=tol, preconditioner="diagonal")
        solution.x.sum().backward()
        return int(solution.iterations), sum(sizes)

    few, small = saved_by(0.1)
    many, large = saved_by(1e-12)
    assert many > 2 * few and large == small and len(built) == 2
