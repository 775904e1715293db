"""Dense textbook formulas say what each option means for one system. Autograd gives their derivatives."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

CUT = 1e-13  # of the eigenvalues of a normal matrix, relative to the largest


class System(NamedTuple):
    """The rows of a regularizer are among those of A, after the `equations` of the data."""

    A: Tensor
    b: Tensor
    weights: Tensor
    damp: Tensor
    equations: int

    def normal(self, damped=True):
        gram = self.A.mH @ (self.weights[:, None] * self.A)
        return gram + damped * self.damp**2 * torch.eye(len(gram), dtype=gram.dtype)

    def descent(self, x):
        return self.A.mH @ (self.weights * (self.b - self.A @ x)) - self.damp**2 * x


def system_of(A, b, weights=None, damp=None, regularizer=None):
    m = len(b)
    weights = torch.ones(m, dtype=torch.float64) if weights is None else weights
    if regularizer is not None:
        rows = (regularizer.diag() if regularizer.ndim == 1 else regularizer).to(A.dtype)
        A = torch.cat([A, rows])
        b = torch.cat([b, b.new_zeros(len(rows))])
        weights = torch.cat([weights, weights.new_ones(len(rows))])
    return System(A, b, weights, weights.new_zeros(()) if damp is None else damp, m)


def inverse(normal):
    return torch.linalg.pinv(normal, rtol=CUT)


def rank(normal):
    return int(torch.linalg.matrix_rank(normal.detach(), rtol=CUT))


def least_norm(system, free=None, held=None):
    """The shortest minimizer over the `free` unknowns, while the others have the values `held`."""
    n = system.A.shape[1]
    free = torch.ones(n, dtype=torch.float64) if free is None else free
    x = system.A.new_zeros(n) if held is None else held
    # The rows keep their own condition, where the normal matrix would have its square.
    roots = torch.where(system.weights > 0, system.weights, 1.0).sqrt() * (system.weights > 0)
    stack = torch.cat([roots[:, None] * system.A, system.damp * torch.eye(n, dtype=system.A.dtype)]) * free
    right_side = torch.cat([roots * (system.b - system.A @ x), -system.damp * x])
    pseudoinverse = torch.linalg.pinv(stack, rtol=CUT**0.5)
    x = x + free * (pseudoinverse @ right_side)

    # A root has no derivative at zero. To first order, such equations add N⁺ Aᴴ w (b - A x).
    pull = system.A.mH @ (system.weights * (system.weights == 0) * (system.b - system.A @ x))
    return x + free * (pseudoinverse @ (pseudoinverse.mH @ (free * pull)))


def within_bounds(system, lower, upper):
    """The shortest minimizer in the box, found by trying every face. Also returns its free unknowns."""
    sides = torch.tensor(list(itertools.product((-1, 0, 1), repeat=len(lower))))
    held = torch.where(sides < 0, lower, torch.where(sides > 0, upper, 0.0))
    finite = held.isfinite().all(1)
    held = held[finite]
    free = (sides[finite] == 0).double()
    with torch.no_grad():
        x = torch.vmap(least_norm, (None, 0, 0))(system, free, held)
        misfit = (system.weights * (system.b - x @ system.A.T) ** 2).sum(1) + system.damp**2 * (x**2).sum(1)
        misfit[((x < lower) | (x > upper)).any(1)] = torch.inf
        best = misfit <= misfit.min() + 1e-13 * (system.weights * system.b**2).sum()
        face = torch.where(best, x.norm(dim=1), torch.inf).argmin()
    return least_norm(system, free[face], held[face]), free[face]


def two_steps(system, preconditioner):
    """The best x in a Krylov space of two dimensions, which is what two conjugate-gradient steps reach."""
    # A trace of weight in place of a zero gives the derivative from the positive side.
    roots = (system.weights + 1e-15 * (system.weights == 0)).sqrt()
    A = roots[:, None] * system.A
    b = roots * system.b
    on_rows = steps_are_on_rows(system, preconditioner)
    gram, g = (A @ A.mH, b) if on_rows else (A.mH @ A, A.mH @ b)
    N = gram + system.damp**2 * torch.eye(len(g), dtype=g.dtype)
    diagonal = N.diagonal().diag()
    M = {
        "none": torch.eye(len(g), dtype=g.dtype),
        "diagonal": diagonal,
        "sweep": N.tril() @ diagonal.inverse() @ N.triu(),
    }[preconditioner]
    first = torch.linalg.solve(M, g)
    basis = torch.stack([first, torch.linalg.solve(M, N @ first)], 1)
    z = basis @ torch.linalg.solve(basis.mH @ N @ basis, basis.mH @ g)
    return A.mH @ z if on_rows else z


def steps_are_on_rows(system, preconditioner):
    return preconditioner != "none" and system.A.shape[0] < system.A.shape[1]


def jumps(system, free=None):
    """The equations of weight 0 that would raise the rank if they had any. x has no derivative in those."""
    free = torch.ones(system.A.shape[1]) if free is None else free
    normal = system.normal().detach() * free * free[:, None]
    rows = (system.A.detach() * free)[: system.equations]
    outside = rows - rows @ inverse(normal) @ normal
    return (system.weights[: len(rows)] == 0) & (outside.norm(dim=1) > 1e-5 * rows.norm(dim=1))


def statistics(system):
    """The rank, the degrees of freedom, the noise, and the standard errors for a noise of 1."""
    m = system.equations
    A = system.A[:m]
    weights = system.weights[:m]
    covariance = inverse(system.normal())
    freedom = (weights > 0).sum() - (weights * ((A @ covariance) * A.conj()).sum(1).real).sum()
    squares = (weights * (system.b[:m] - A @ least_norm(system)).abs() ** 2).sum()
    undamped = system.normal(damped=False)
    null_vectors = torch.linalg.svd(system.weights.sqrt()[:, None] * system.A.detach()).Vh[rank(undamped) :]
    determined = null_vectors.norm(dim=0) < 1e-9
    errors = torch.where(determined, covariance.diagonal().real.sqrt(), torch.inf)
    return rank(undamped), freedom, (squares / freedom).sqrt(), errors
