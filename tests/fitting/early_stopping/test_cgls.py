"""`method="cgls"` takes the iterates of SciPy's `lsqr`, and stops where it is told to."""

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from systems import LAYOUTS, SHAPES, as_layout, by_svd, error, normal, with_rank

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


def lsqr(A, b, steps, **options):
    given = {name: np.asarray(value) if name == "x0" else value for name, value in options.items()}
    found = scipy.sparse.linalg.lsqr(A.numpy(), b.numpy(), atol=0, btol=0, conlim=0, iter_lim=steps, **given)
    return torch.from_numpy(found[0])


def blur(side=48):
    line = torch.arange(side).double()
    A = torch.exp(-((line[:, None] - line) ** 2) / 18)
    x = (line > side / 3).double() + torch.sin(line / 5)
    noise = 0.01 * (A @ x).norm() * normal(side) / side**0.5
    return A, A @ x + noise, x, noise


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(150, 90), (90, 150), (120, 120)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128, torch.float32])
@pytest.mark.parametrize("option", ["plain", "damp", "x0"])
def test_the_iterates_are_lsqrs(layout, shape, dtype, option):
    A = with_rank(*shape, 80, dtype, condition=100)
    b = normal(shape[0], dtype=dtype)
    A = A @ A.mH if shape[0] == shape[1] else A * torch.linspace(1, 3, shape[1])
    x0 = 9 * normal(shape[1], dtype=dtype, seed=3)
    options = {"plain": {}, "damp": {"damp": 0.2}, "x0": {"x0": x0}}[option]
    solution = nfnet.solve(as_layout(A, layout), b, max_iter=5, method="cgls", on_failure="raise", **options)
    level = 1e3 * torch.finfo(dtype).eps
    assert error(solution.x, lsqr(A, b, 5, **options)) < level
    assert solution.status is nfnet.Status.MAX_ITER and solution.iterations == 5 == len(solution.history) - 1
    assert error(solution.residual_norm, (b - A @ solution.x).norm()) < level
    layer = nfnet.NeuroFuzzySolver(options.get("damp", 0.0), steps=5, method="cgls")
    assert error(layer(as_layout(A, layout), b, x0=options.get("x0")), solution.x) < level


def test_tol_stops_each_vector_at_the_first_iterate_that_meets_it():
    A, b, x, noise = blur()
    tol = 1.05 * float(noise.norm() / b.norm())
    both = torch.stack([b, A @ x], 1)
    solution = nfnet.solve(A, both, tol=tol, method="cgls")
    for column, found, steps in zip(both.T, solution.x.T, solution.iterations.tolist(), strict=True):
        earlier = lsqr(A, column, steps - 1)
        assert (column - A @ found).norm() <= tol * column.norm() < (column - A @ earlier).norm()
        assert error(found, lsqr(A, column, steps)) < 1e-6
    assert solution.converged.all() and error(solution.x[:, 0], x) < 0.15 < 100 < error(by_svd(A, b), x)


def test_the_default_method_names_this_one_when_it_is_cut_short():
    A, b, *_ = blur()
    with pytest.warns(nfnet.ConvergenceWarning, match='method="cgls"'):
        nfnet.solve(A, b, max_iter=3, preconditioner="diagonal")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("scale", [1.0, 1e120, 1e-120])
def test_left_to_run_it_reaches_the_solution_nearest_to_x0(layout, shape, scale):
    A = with_rank(*SHAPES[shape])
    b = normal(len(A))
    x0 = normal(A.shape[1], seed=2)
    solution = nfnet.solve(as_layout(A * scale, layout), b * scale, x0=x0, method="cgls")
    assert solution.converged and error(solution.x, x0 + by_svd(A, b - A @ x0)) < 1e-12


def test_a_tiny_column_does_not_pass_for_convergence():
    A = normal(30, 4) * torch.tensor([1, 1, 1, 1e-18]).double()
    solution = nfnet.solve(A, normal(30, seed=1), method="cgls", on_failure="ignore")
    assert not solution.converged or error(solution.x, nfnet.solve(A, normal(30, seed=1)).x) < 1e-8


def test_a_tasks_loss_trains_rules_that_solve_then_follows():
    A, b, x, _ = blur()
    layer = nfnet.NeuroFuzzySolver(steps=4, method="cgls")
    operator = as_layout(A, "operator")
    optimizer = torch.optim.Adam(layer.parameters(), 0.05)
    losses = []
    for _ in range(30):
        optimizer.zero_grad()
        loss = (layer(operator, b) - x).norm()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    solution = nfnet.solve(operator, b, max_iter=4, method="cgls", network=layer.network)
    assert (solution.x - x).norm() < 0.9 * losses[0] and solution.route[0].rules
    assert error(layer(operator, b), solution.x.detach()) < 1e-10
    assert torch.equal(layer.solve(operator, b).x, solution.x)


@pytest.mark.parametrize(
    "name", ["diagonal", "sweep", "multilevel", lambda g: g / torch.arange(1.0, 21) ** 2]
)
def test_a_preconditioner_speeds_it_up(name):
    A = normal(200, 20) * torch.arange(1.0, 21)
    b = normal(200)
    plain, weighted = (
        nfnet.solve(A, b, max_iter=6, method="cgls", preconditioner=each).x for each in ("auto", name)
    )
    assert error(weighted, by_svd(A, b)) < 0.1 * error(plain, by_svd(A, b))


def test_it_works_under_vmap_and_in_a_graph():
    A = normal(3, 9, 5)
    b = normal(3, 9, seed=1)
    layer = nfnet.NeuroFuzzySolver(steps=2, method="cgls")
    expected = torch.stack([lsqr(*pair, 2) for pair in zip(A, b, strict=True)])
    assert (
        error(torch.vmap(lambda A, b: nfnet.solve(A, b, max_iter=2, method="cgls").x)(A, b), expected) < 1e-12
    )
    assert error(torch.export.export(layer, (b[..., None] + A, b)).module()(A, b), expected) < 1e-12


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "lsqr"}, "method must be"),
        ({"method": "cgls", "robust": True}, "does not work with robust"),
        ({"method": "cgls", "bounds": (0, 1)}, "does not work with bounds"),
        ({"method": "cgls", "preconditioner": "factor"}, "no factor"),
        ({"network": nfnet.NeuroFuzzyNetwork.from_rules("IF descent is large THEN weight is 2")}, "cgls"),
    ],
)
def test_options_that_do_not_mix_are_refused(options, words):
    for call in (lambda **given: nfnet.solve(normal(5, 3), normal(5), **given), nfnet.NeuroFuzzySolver):
        with pytest.raises(nfnet.InputError, match=words):
            call(**options)
