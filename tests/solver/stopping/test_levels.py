"""The levels at which a solve stops are those of docs/method.md, and the work follows them."""

import pytest
import torch
from systems import differences, error, normal
from uneven import exactly

import nfnet
from nfnet.solver.interfaces.result import Iterate
from nfnet.solver.runner.solver import Solver
from nfnet.solver.stopping.problem import Measurement
from nfnet.solver.tolerances.criterion import criterion_for

DOUBLE = torch.finfo(torch.float64).eps
SINGLE = torch.finfo(torch.float32).eps


@pytest.mark.parametrize(
    ("data", "work", "size", "accepted", "aimed_at"),
    [
        (torch.float64, torch.float64, 10, 64 * DOUBLE, 4 * DOUBLE),
        (torch.float64, torch.float64, 10**6, 4000 * DOUBLE, 4 * DOUBLE),
        (torch.float32, torch.float64, 10**6, 16 * SINGLE, 2 * SINGLE),
        (torch.float32, torch.float32, 10**6, 64 * SINGLE, 4 * SINGLE),
    ],
)
def test_rounding_level(data, work, size, accepted, aimed_at):
    criterion = criterion_for(data, work, size)
    assert (criterion.accept, criterion.aim) == (accepted, aimed_at)


def test_a_tolerance_leaves_room_for_rounding_x_to_single_precision():
    assert criterion_for(torch.float64, torch.float64, 10, 1e-4).aim == 1e-4
    assert criterion_for(torch.float32, torch.float64, 10, 1e-4).aim == 5e-5


def test_a_prepared_system_stops_at_its_tolerance_and_is_set_up_once(monkeypatch):
    A, b = differences(12), normal(264)
    options = {"damp": 0.1, "preconditioner": "none"}
    system = nfnet.prepare(A, tol=1e-3, **options)
    with monkeypatch.context() as patch:
        patch.setattr(Solver, "__init__", lambda *_, **__: pytest.fail("the solve was set up again"))
        loose = system.solve(b).iterations
    assert loose == nfnet.solve(A, b, tol=1e-3, **options).iterations
    assert loose < 0.7 * nfnet.solve(A, b, **options).iterations


@pytest.mark.parametrize("mask", [[True, True], [True, False], [False, False]], ids=str)
def test_each_vector_keeps_its_own_best_iterate(mask):
    def measurement(value):
        block = torch.full((1, 1, 2), value)
        return Measurement(Iterate(block, block), block, block, block, block, block, block)

    mask = torch.tensor([[mask]])
    picked = measurement(1.0).where(mask, measurement(0.0))
    assert torch.equal(picked.iterate.z, mask.float()) and torch.equal(picked.error, mask.float())


def test_single_precision_data_keep_their_digits_beside_a_few_very_heavy_weights():
    A, b = normal(30, 5).float(), normal(30, seed=1).float()
    A[1] = 3 * A[0]
    weights = torch.ones(30).index_fill(0, torch.tensor([0, 1]), 3e12)
    solution = nfnet.solve(A, b, weights=weights)
    assert (
        solution.converged
        and error(solution.x, torch.from_numpy(exactly(A, b, weights).astype(float))) < 1e-5
    )
