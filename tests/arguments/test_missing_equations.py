"""Equations with NaN under a weight of 0, and those that a NumPy mask hides, are left out."""

import numpy as np
import pytest
import torch
from systems import as_layout, by_svd, error, normal

import nfnet

A = normal(9, 4)
b = normal(9, seed=1)
WEIGHTS = normal(9, seed=2).exp() * (torch.arange(9) % 4 != 1)
KEPT = WEIGHTS > 0


def spoiled():
    """A and b with NaN and infinity in the rows 1 and 5, whose weights are 0."""
    bad_A = A.clone()
    bad_b = b.clone()
    bad_A[1, 2] = torch.nan
    bad_A[5] = torch.inf
    bad_b[5] = torch.nan
    return bad_A, bad_b


@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize(
    "options",
    [{}, {"steps": 2}, {"steps": 2, "method": "cgls"}, {"bounds": (0, None)}, {"regularizer": torch.ones(4)}],
    ids=str,
)
def test_x_and_its_gradients_are_those_of_the_other_equations(layout, options):
    layer = nfnet.NeuroFuzzySolver(**options).double()
    found = []
    for given in ((*spoiled(), WEIGHTS), (A[KEPT], b[KEPT], WEIGHTS[KEPT])):
        inputs = [each.clone().requires_grad_() for each in given]
        x = layer(as_layout(inputs[0], layout), *inputs[1:])
        found.append([x, *torch.autograd.grad(x.square().sum(), inputs)])
    (x, *gradients), expected = found
    torch.testing.assert_close([x, *(each[KEPT] for each in gradients)], expected)
    assert all(each[~KEPT].abs().max() < 1e-200 for each in gradients)


def test_statistics_trust_and_an_operator_leave_them_out_too():
    solution = nfnet.solve(*spoiled(), weights=WEIGHTS, statistics=True)
    assert solution.statistics.degrees_of_freedom == 3 and solution.residual_norm.isfinite()
    robust = nfnet.solve(*spoiled(), weights=WEIGHTS, robust=True)
    assert error(robust.x, nfnet.solve(A, b, weights=WEIGHTS, robust=True).x) < 1e-10
    x = nfnet.prepare(as_layout(A, "operator"), weights=WEIGHTS).solve(spoiled()[1]).x
    assert error(x, by_svd(A[KEPT], b[KEPT], weights=WEIGHTS[KEPT])) < 1e-12


@pytest.mark.parametrize("steps", [None, 2])
def test_an_exported_layer_leaves_them_out(steps):
    layer = nfnet.NeuroFuzzySolver(steps=steps, preconditioner="none").double()
    program = torch.export.export(layer, (A, b, WEIGHTS)).module()
    assert error(program(*spoiled(), WEIGHTS), layer(A, b, WEIGHTS).detach()) < 1e-12


def test_an_equation_that_counts_in_any_member_is_refused_by_its_position():
    bad_A, bad_b = spoiled()
    weights = torch.stack([WEIGHTS, WEIGHTS])
    weights[1, 5] = 1
    with pytest.raises(nfnet.InputError, match=r"b\[5\] is nan"):
        nfnet.solve(A, bad_b, weights=weights)
    with pytest.raises(nfnet.InputError, match=r"A\[1, 5, 0\] is inf"):
        nfnet.solve(bad_A, b, weights=weights)


def test_masked_entries_of_a_b_and_the_weights_each_drop_their_row():
    bad_A, bad_b = (np.ma.masked_invalid(each.numpy()) for each in spoiled())
    bad_b[3] = np.ma.masked
    weights = np.ma.array(np.arange(1, 10), mask=np.arange(9) == 8)
    rows = [0, 2, 4, 6, 7]
    solution = nfnet.solve(bad_A, bad_b, weights=weights, statistics=True)
    assert error(solution.x, by_svd(A[rows], b[rows], weights=weights.data[rows])) < 1e-12
    assert solution.statistics.degrees_of_freedom == 1


@pytest.mark.parametrize("layout", ["numpy", "scipy", "operator"])
def test_each_column_of_b_may_be_masked_in_its_own_rows(layout):
    columns = normal(2, 9, 3, seed=3)
    hidden = normal(2, 9, 3, seed=4) > 1
    masked = np.ma.array(columns.numpy(), mask=hidden.numpy())
    solution = nfnet.solve(as_layout(A, layout), masked, damp=0.1, x0=normal(4, 3))
    assert solution.converged.shape == (2, 3)
    for member, column in np.ndindex(2, 3):
        rows = ~hidden[member, :, column]
        expected = by_svd(A[rows], columns[member, rows, column], damp=0.1)
        assert error(solution.x[member, :, column], expected) < 1e-10


def test_the_optimizer_leaves_masked_equations_out():
    x = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    optimizer = nfnet.FuzzyPolakRibiere([x], system=(A, np.ma.array(b.numpy(), mask=~KEPT.numpy())))
    for _ in range(6):
        optimizer.step()
    assert error(x, by_svd(A[KEPT], b[KEPT])) < 1e-10


def test_a_list_of_masked_rows_keeps_its_masks():
    rows = list(np.ma.masked_invalid(spoiled()[0].numpy()))
    assert error(nfnet.solve(rows, b).x, by_svd(A[KEPT], b[KEPT])) < 1e-12
