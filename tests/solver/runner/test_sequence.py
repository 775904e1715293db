"""Candidates are set up only when their turn comes, and each goes on from the last one's iterate."""

import numpy as np
import pytest
import scipy.sparse
import torch
from systems import by_svd, differences, error, methods, normal

import nfnet
from nfnet import Status
from nfnet.solver.direct import refinement
from nfnet.solver.interfaces.method import Method
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.runner import solver
from nfnet.solver.selection.candidate import Candidate

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


class Halfway(Method):
    """Moves z halfway to 1, and ends as it is told."""

    def __init__(self, status):
        self.status = status
        self.calls = 0

    def solve(self, side, start, stop):
        self.calls += 1
        z = (torch.ones_like(side.v) + (0 if start is None else start.z)) / 2
        residual = (side.v - z).norm(dim=1, keepdim=True)
        status = torch.full_like(residual, self.status.value, dtype=torch.int8)
        history = torch.stack([2 * residual, residual])
        return Result(z, 1 - z, status, torch.ones_like(residual), residual, history, next_start=Start(z))


def never(traits):
    pytest.fail("a candidate was asked or built out of turn")


def test_the_iterate_is_passed_on_and_later_solves_stay_with_the_method_that_works(monkeypatch):
    first = Halfway(Status.STAGNATED)
    second = Halfway(Status.CONVERGED)
    table = (
        Candidate("first", when=[], build=lambda traits: first),
        Candidate("unsuited", when=[lambda traits: False, never], build=never),
        Candidate("no better", when=[never], build=never, unless_after=Status.STAGNATED),
        Candidate("second", when=[lambda traits: True], build=lambda traits: second),
        Candidate("not needed", when=[never], build=never),
    )
    monkeypatch.setattr(solver, "select", lambda traits: table)
    system = nfnet.prepare(torch.eye(2, dtype=torch.float64), preconditioner="none")
    solution = system.solve([1.0, 1.0])
    assert solution.x.tolist() == [0.75, 0.75] and methods(solution) == ["first", "second"]
    assert methods(system.solve([1.0, 1.0])) == ["second"] and first.calls == 1


@pytest.mark.parametrize("shape", ["definite", "tall", "wide"])
def test_the_factor_goes_on_from_the_iterate_of_the_steps(shape, monkeypatch):
    G = differences(200)
    tall = scipy.sparse.vstack([G, 1e-2 * scipy.sparse.eye_array(G.shape[1])])
    A = {"definite": tall.T @ tall, "tall": tall, "wide": tall.T}[shape]
    b = A @ normal(A.shape[1]).numpy()
    starts = []
    refine = refinement.refine
    monkeypatch.setattr(
        refinement, "refine", lambda problem, *rest: starts.append(problem.first()) or refine(problem, *rest)
    )
    monkeypatch.setattr("nfnet.solver.selection.conditions.suits_multilevel", lambda _: False)
    solution = nfnet.solve(A, b)
    steps, factor = solution.route
    assert (steps.reason.name, factor.preconditioner) == ("FACTOR_IS_CHEAPER", "factor")
    assert starts[0].residual == pytest.approx(float(solution.history[steps.steps])) and steps.steps > 0
    assert starts[0].residual < 0.1 * np.linalg.norm(b)


class Astray(Halfway):
    """Fails with an iterate that nothing should go on from."""

    def __init__(self, status, value):
        super().__init__(status)
        self.value = value

    def solve(self, side, start, stop):
        result = super().solve(side, start, stop)
        result.next_start = Start(result.z * self.value)
        return result


class Declining(Halfway):
    def solve(self, side, start, stop):
        return super().solve(side, start, stop) if side.v.sum() > 0 else None


def prepared(monkeypatch, *table):
    monkeypatch.setattr(solver, "select", lambda traits: table)
    return nfnet.prepare(torch.eye(2, dtype=torch.float64), preconditioner="none", on_failure="ignore")


def always(name, method, **more):
    return Candidate(name, when=[], build=lambda traits: method, **more)


@pytest.mark.parametrize("first", [Astray(Status.STAGNATED, torch.nan), Astray(Status.RANK_UNCLEAR, 1e9)])
def test_an_iterate_that_is_not_finite_or_may_have_strayed_is_not_passed_on(first, monkeypatch):
    system = prepared(monkeypatch, always("first", first), always("second", Halfway(Status.CONVERGED)))
    assert system.solve([1.0, 1.0]).x.tolist() == [0.5, 0.5]


def test_a_partial_method_neither_retires_others_nor_is_retired(monkeypatch):
    partial = always("partial", Declining(Status.CONVERGED), partial=True)
    system = prepared(monkeypatch, always("first", Halfway(Status.STAGNATED)), partial)
    for _ in range(2):
        assert methods(system.solve([1.0, 1.0])) == ["first", "partial"]
    system = prepared(monkeypatch, partial, always("last", Halfway(Status.CONVERGED)))
    assert methods(system.solve([-1.0, -1.0])) == ["last"]
    assert methods(system.solve([1.0, 1.0])) == ["partial"]


def test_damped_steps_that_are_cut_short_may_end_with_a_larger_residual_than_x0():
    A = normal(12, 12) + 4 * torch.eye(12)
    x0 = normal(12, seed=1)
    options = {"preconditioner": "none", "max_iter": 3, "on_failure": "ignore"}
    expected = by_svd(A, A @ x0, damp=3.0)
    assert error(nfnet.solve(A, A @ x0, 3.0, x0=x0, **options).x, expected) < error(x0, expected) / 2
