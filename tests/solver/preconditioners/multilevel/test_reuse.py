"""What is kept from one matrix for the next with the same pattern."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from level_cases import laplacian
from systems import as_layout, by_svd, error, normal

import nfnet
from nfnet.solver.direct import supernodal
from nfnet.solver.preconditioners.multilevel import in_numba
from nfnet.solver.preconditioners.multilevel.groups import note_steps, reusable_groups

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


@pytest.mark.parametrize(("name", "steps"), [("factor", None), ("multilevel", None), ("multilevel", 8)])
def test_threads_may_share_a_layer_whatever_their_patterns(name, steps):
    layer = nfnet.NeuroFuzzySolver(preconditioner=name, steps=steps, assume="positive_definite")
    b = normal(1600)
    order = np.random.default_rng(0).permutation(1600)
    first = scipy.sparse.csr_array(laplacian(40) + 0.01 * scipy.sparse.eye_array(1600))
    matrices = [first] * 12 + [first, first[order][:, order], 2 * first, 2 * first[order][:, order]] * 6
    solve = torch.no_grad()(lambda A: layer(A, b))
    expected = list(map(solve, matrices))
    with ThreadPoolExecutor(3) as pool:
        assert max(map(error, pool.map(solve, matrices), expected)) < 1e-10


def test_groups_are_found_afresh_once_the_steps_have_grown(monkeypatch):
    calls = []
    original = in_numba.find_groups
    monkeypatch.setattr(in_numba, "find_groups", lambda *given: calls.append(1) or original(*given))
    layer = nfnet.NeuroFuzzySolver(preconditioner="multilevel")
    steps = []
    regrouped = []
    A = laplacian(30) + 0.01 * scipy.sparse.eye_array(900)
    signs = scipy.sparse.diags_array(normal(900).sign().numpy())
    harder = A.multiply(signs @ abs(A.sign()) @ signs)  # Its entries have the same sizes.
    for matrix in (A, 2 * A, harder, 2 * harder):
        calls.clear()
        steps.append(layer.solve(matrix, normal(900)).iterations)
        regrouped.append(bool(calls))
    assert steps[2] > 1.25 * steps[0] + 2
    assert regrouped == [True, False, False, True]


@pytest.mark.parametrize("name", ["factor", "multilevel"])
def test_new_values_on_the_same_pattern_reuse_the_symbolic_work(name, monkeypatch):
    calls = []
    module, function = (supernodal, "order_within") if name == "factor" else (in_numba, "find_groups")
    original = getattr(module, function)
    monkeypatch.setattr(module, function, lambda *given: calls.append(1) or original(*given))
    layer = nfnet.NeuroFuzzySolver(preconditioner=name)
    b = normal(900)
    shift = scipy.sparse.eye_array(900)

    def work_for(A):
        calls.clear()
        assert error(layer(A, b), by_svd(A, b)) < 1e-9
        return len(calls)

    first = work_for(laplacian(30) + 0.01 * shift)
    assert first > 0 and work_for(2 * laplacian(30) + 0.03 * shift) == 0
    assert (work_for(laplacian(30, seed=1) + 0.01 * shift) > 0) == (
        name == "multilevel"
    )  # other links are strong
    assert (
        work_for(
            laplacian(30) + shift + scipy.sparse.diags_array([0.1, 0.1], offsets=[-5, 5], shape=shift.shape)
        )
        > 0
    )
    calls.clear()
    batch = torch.stack([torch.from_numpy((k * laplacian(30) + 0.01 * shift).toarray()) for k in (1, 2, 3)])
    nfnet.solve(as_layout(batch, "csr"), normal(3, 900), preconditioner=name)
    assert len(calls) == first


def groups_are_kept(values, next_values):
    memo = {}
    reusable_groups(memo, values)
    memo["groups"] = ["the first level's"]
    return bool(reusable_groups(memo, next_values))


@pytest.mark.filterwarnings("error")
def test_stored_zeros_do_not_stop_groups_from_being_kept():
    values = np.tile([1.0, 0.0, -1.0], 100)
    assert groups_are_kept(values, 1.01 * values)


def test_a_change_in_every_second_entry_is_noticed():
    values = np.ones(4096)
    changed = values.copy()
    changed[1::2] = normal(2048).exp()
    assert not groups_are_kept(values, changed)


def test_one_more_step_than_very_few_is_no_reason_to_regroup():
    memo = {"sample": "of the entries"}
    for steps in (2, 3):
        note_steps(memo, steps)
    assert "sample" in memo
