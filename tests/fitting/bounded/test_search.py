"""The search within bounds on batches with uneven rows, columns and units, and the work that it takes."""

import pytest
import torch
from systems import by_bvls, error, normal

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


@pytest.mark.parametrize("seed", range(12))
def test_each_member_has_the_x_of_bvls_in_any_units(seed, start):
    m, n = [(14, 8), (9, 9), (6, 11)][seed % 3]
    damp = 0.3 if m < n or seed % 4 == 1 else 0.0
    rows = 10 ** (normal(3, m, 1, seed=seed + 1) * (seed % 2))
    A, b = normal(3, m, n, seed=seed) * rows, 3 * normal(3, m, seed=seed + 2) * rows[..., 0]
    lower = -normal(n, seed=seed + 3).abs() / 2
    upper = (lower + 1).masked_fill(torch.arange(n) % 4 == 0, torch.inf)
    unit = [1.0, 1e9, 1e-9][seed // 4]
    columns = 10 ** (3 * normal(n, seed=seed + 4) * (damp == 0))
    box = lower / columns, upper / columns
    x = nfnet.solve(unit * A * columns, unit * b, unit * damp, bounds=box).x * columns
    for i in range(3):
        assert error(x[i], by_bvls(A[i], b[i], lower, upper, damp)) < 1e-8


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_light_rows_are_met_as_well_as_they_can_be_beside_heavy_ones_that_are_met_exactly(unit, start):
    """Seen with the heavy rows, what the light ones miss by is below rounding from the first round on."""
    light, target = normal(9, 4), normal(9, seed=1)
    A = torch.block_diag(torch.eye(2).double(), 1e-18 * light)
    b = torch.cat([torch.ones(2), 1e-18 * target])
    x = nfnet.solve(unit * A, unit * b, bounds=(0, None)).x
    assert error(x[2:], by_bvls(light, target, 0, torch.inf)) < 1e-10


def test_each_kind_of_start_takes_the_steps_that_it_should(start):
    A, b = normal(60, 20), normal(60, seed=1)
    *others, rounds = nfnet.solve(A, b, bounds=(0, None)).route
    assert rounds.steps == 1 if start != "none" else 1 < rounds.steps < 8
    if start == "projected":
        assert 5 < others[0].steps <= 64


@pytest.mark.parametrize("start", ["projected"], indirect=True)
def test_projected_steps_stop_at_the_tolerance(start):
    A = normal(60, 20)
    b = A @ normal(20).abs()
    loose, exact = (nfnet.solve(A, b, bounds=(0, None), tol=tol) for tol in (1e-2, None))
    assert loose.history[loose.route[0].steps - 1] > 1e-2 * b.norm() >= loose.residual_norm
    assert loose.route[0].steps < exact.route[0].steps / 2
