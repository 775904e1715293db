"""Which methods run, what `route` says of them, and what one passes on to the next."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from nfnet.solver.selection.candidates import Candidate, select
from systems import (
    as_layout,
    by_svd,
    differences,
    error,
    methods,
    normal,
    random_sparse,
    sparse_shelf,
    with_rank,
)

import nfnet
from nfnet import Status
from nfnet.arguments import options
from nfnet.operators.convert import as_matrix
from nfnet.solver.direct import refinement
from nfnet.solver.interfaces.method import Method
from nfnet.solver.interfaces.result import Iterate, Result
from nfnet.solver.preconditioners.base import Preconditioner
from nfnet.solver.runner import solver
from nfnet.solver.selection import preconditioners
from nfnet.solver.selection.traits import Traits

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SHELF = sparse_shelf()
HEAVY_ROW = normal(9, 4) * torch.tensor([1e20] + [1] * 8, dtype=torch.float64)[:, None]


@pytest.mark.parametrize(
    ("A", "expected"),
    [
        (normal(6, 7), ["small Cholesky"]),
        (normal(6, 6), ["small LU"]),
        (normal(5, 6, 6), ["dense LU"]),
        (normal(400, 100), ["dense Cholesky"]),
        (with_rank(9, 5, 3), ["small SVD"]),
        (with_rank(9, 5, 3, condition=1e5), ["dense QR"]),
        (normal(1000, 6, 7), ["batched Cholesky"]),
        (torch.cat([normal(1000, 6, 7), with_rank(6, 7, 3)[None]]), ["batched Cholesky", "dense QR"]),
        (as_layout(normal(9, 5), "operator"), ["formed: dense Cholesky"]),
        (HEAVY_ROW, ["equilibrated rows: dense Cholesky", "dense QR", "Peters-Wilkinson LU"]),
        (SHELF["positive definite"], ["sparse Cholesky of A"]),
        (SHELF["semidefinite"], ["Polak-Ribière on A, with a shifted factor"]),
        (SHELF["tall"], ["sparse Cholesky of AᴴA"]),
        (SHELF["wide"], ["sparse Cholesky of AAᴴ"]),
        (SHELF["square"], ["sparse LU"]),
        (SHELF["square"][::-1], ["sparse LU with pivoting"]),
        (SHELF["gradient"], ["sparse Cholesky on the range"]),
        (random_sparse(30_000, 3_000), ["Polak-Ribière on AᴴA"]),
        (normal(0, 3), ["nothing to solve"]),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_each_kind_of_matrix_takes_its_own_route(A, expected):
    solution = nfnet.solve(A, normal(*A.shape[:-1], seed=3))
    assert methods(solution) == expected and solution.route[-1].reason is Status.CONVERGED
    if solution.iterations.ndim == 0:
        assert sum(stage.steps for stage in solution.route) == solution.iterations


@pytest.mark.parametrize(
    ("given", "rules"),
    [
        ({"preconditioner": "none", "network": nfnet.NeuroFuzzyNetwork(2)}, False),
        ({"preconditioner": "diagonal"}, False),
        ({"preconditioner": "diagonal", "network": nfnet.NeuroFuzzyNetwork(2)}, True),
        ({"preconditioner": "sweep"}, True),
        ({"preconditioner": "factor"}, False),
    ],
)
def test_the_route_says_whether_rules_weighted_the_steps(given, rules):
    solution = nfnet.solve(SHELF["tall"], normal(400), **given)
    (stage,) = pickle.loads(pickle.dumps(solution)).route
    assert (stage.rules, stage.preconditioner) == (rules, given["preconditioner"])
    assert ("with rules" in repr(stage)) == rules


@pytest.mark.parametrize("case", ["positive definite", "semidefinite", "complex Hermitian"])
@pytest.mark.parametrize(("layout", "name"), [("sparse", "auto"), ("sparse", "sweep"), ("operator", "none")])
def test_a_negative_definite_matrix_is_negated_and_not_squared(case, layout, name):
    A = -torch.from_numpy(SHELF[case].toarray())
    b = normal(len(A), dtype=A.dtype).requires_grad_()
    solution = nfnet.solve(as_layout(A, layout), b, x0=normal(len(A), seed=1), preconditioner=name)
    solution.x.backward(cotangent := normal(len(A), dtype=A.dtype, seed=2))
    assert solution.route[0].method.startswith("negated") and "AᴴA" not in solution.route[0].method
    assert error(solution.x, by_svd(A, b.detach())) < 1e-9 and error(b.grad, by_svd(A, cotangent)) < 1e-9


@pytest.mark.parametrize("case", ["positive definite", "semidefinite"])
def test_the_gradient_in_a_negated_matrix_is_that_of_the_pseudo_inverse(case):
    A = (-torch.from_numpy(SHELF[case].toarray())).requires_grad_()
    b = normal(len(A))
    ours, theirs = (
        torch.autograd.grad(x.square().sum(), A)[0]
        for x in (nfnet.solve(A.to_sparse(), b).x, torch.linalg.pinv(A, rtol=1e-10) @ b)
    )
    assert error(ours, theirs * (A != 0).detach()) < 1e-8


def test_a_matrix_that_only_looks_definite_goes_on_to_the_normal_equations():
    route = nfnet.solve(SHELF["indefinite"], normal(169), preconditioner="diagonal").route
    assert [(stage.method, stage.reason.name) for stage in route] == [
        ("Polak-Ribière on A", "NOT_POSITIVE_DEFINITE"),
        ("Polak-Ribière on AᴴA", "CONVERGED"),
    ]


@pytest.mark.parametrize("shape", ["definite", "tall", "wide"])
def test_the_factor_goes_on_from_the_iterate_of_the_steps(shape, monkeypatch):
    G = differences(200)
    tall = scipy.sparse.vstack([G, 1e-2 * scipy.sparse.eye_array(G.shape[1])])
    A = {"definite": tall.T @ tall, "tall": tall, "wide": tall.T}[shape]
    b, starts, refine = A @ normal(A.shape[1]).numpy(), [], refinement.refine
    monkeypatch.setattr(
        refinement, "refine", lambda problem, *rest: starts.append(problem.first()) or refine(problem, *rest)
    )
    monkeypatch.setattr("nfnet.solver.selection.build_steps.suits_multilevel", lambda _: False)
    solution = nfnet.solve(A, b)
    steps, factor = solution.route
    assert (steps.reason.name, factor.preconditioner) == ("FACTOR_IS_CHEAPER", "factor")
    assert starts[0].residual == pytest.approx(float(solution.history[steps.steps])) and steps.steps > 0
    assert starts[0].residual < 0.1 * np.linalg.norm(b)


def test_selection_lists_the_candidates_without_setting_any_up(monkeypatch):
    monkeypatch.setattr("nfnet.solver.direct.symbolic.Formed.__init__", None)
    traits = Traits(as_matrix(SHELF["positive definite"], None)[0], None, options.Options(), (), None)
    names = [candidate.name for candidate in select(traits)]
    assert names[:3] == ["Polak-Ribière on A", "Polak-Ribière on A", "sparse Cholesky of A"]
    assert names == [candidate.name for candidate in select(traits)]


class Halfway(Method):
    """Moves z halfway to 1, and ends as it is told."""

    def __init__(self, status):
        self.status, self.calls = status, 0

    def solve(self, side, start, stop):
        self.calls += 1
        z = (torch.ones_like(side.v) + (0 if start is None else start.z)) / 2
        residual = (side.v - z).norm(dim=1, keepdim=True)
        status = torch.full_like(residual, self.status.value, dtype=torch.int8)
        history = torch.stack([2 * residual, residual])
        return Result(
            z, 1 - z, status, torch.ones_like(residual), residual, history, iterate=Iterate(z, None)
        )


def test_the_runner_passes_the_iterate_on_and_stays_with_the_method_that_works(monkeypatch):
    first, second, third = Halfway(Status.STAGNATED), Halfway(Status.CONVERGED), Halfway(Status.CONVERGED)
    builders = {
        "first": lambda: first,
        "unsuited": lambda: None,
        "second": lambda: second,
        "third": lambda: third,
    }
    monkeypatch.setattr(solver, "select", lambda traits: [Candidate(*item) for item in builders.items()])
    system = nfnet.prepare(torch.eye(2, dtype=torch.float64), preconditioner="none")
    solution = system.solve([1.0, 1.0])
    assert solution.x.tolist() == [0.75, 0.75] and methods(solution) == ["first", "second"]
    assert methods(system.solve([1.0, 1.0])) == ["second"] and (first.calls, third.calls) == (1, 0)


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
