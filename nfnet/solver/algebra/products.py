"""What the tests of convergence need of a system, on either kind of vector.

Methods work on a matrix B, which is A itself, or Aᴴ where a wide A has been *flipped*. Vectors z have B's
width, which is called its *short side*. Vectors r have B's height, its *long side*.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, cast

import numpy as np

from nfnet.solver.algebra.arithmetic import Scalar, Vector, array_norm, dot, minus
from nfnet.solver.algebra.balance import Balance


class Residuals(NamedTuple, Generic[Vector]):
    """The residuals of a z that has just moved."""

    #: The last residual less B times the change.
    updated: Vector
    #: b - B z.
    recomputed: Vector
    #: Bᴴ times the updated residual.
    descent: Vector


class Products(Generic[Vector, Scalar]):
    """The products with B, and the units in which its equations and unknowns are measured."""

    #: The shape of B. For a sharded matrix it counts only this process's rows.
    shape: tuple[int, int]
    #: These compute B z and Bᴴ r.
    forward: Callable[[Vector], Vector]
    backward: Callable[[Vector], Vector]
    #: These compute ‖r‖ and ‖z‖.
    long_norm: Callable[[Vector], Scalar]
    short_norm: Callable[[Vector], Scalar]
    #: Whether the system is B z = b itself, and not the normal equations.
    square: bool
    #: λ², or None without damping.
    damping: Scalar | None
    #: The unknowns are measured times `scale`, and the system's own equations times `row_scale`.
    scale: Vector
    row_scale: Vector
    #: This is set if B's rows are the user's equations, and are uneven.
    balance: Balance[Vector] | None

    def long_squares(self, r: Vector) -> Scalar:
        """Return ‖r‖², for a matrix whose rows are all in this process."""
        return self.dot(r, r)

    def dot(self, u: Vector, v: Vector) -> Scalar:
        """Return Re uᴴv as this form's kind of scalar."""
        return cast("Scalar", dot(u, v))

    def residual(self, b: Vector, z: Vector) -> Vector:
        """Return b - B z."""
        return minus(b, self.forward(z))

    def residuals_after(self, b: Vector, r: Vector, z: Vector, change: Vector) -> Residuals[Vector]:
        """Return the residuals of a z that has just moved by `change`, and whose residual was r before."""
        updated = self.residual(r, change)
        started_from_zero = r is b and z is change
        recomputed = updated if started_from_zero else self.residual(b, z)
        return Residuals(updated, recomputed, self.backward(updated))


@dataclass(kw_only=True)
class ArrayForm(Products[np.ndarray, float]):
    """The products of one matrix on the CPU with one vector."""

    shape: tuple[int, int]
    forward: Callable[[np.ndarray], np.ndarray]
    backward: Callable[[np.ndarray], np.ndarray]
    scale: np.ndarray
    row_scale: np.ndarray
    square: bool = False
    damping: float | None = None
    balance: Balance[np.ndarray] | None = None

    long_norm = staticmethod(array_norm)
    short_norm = staticmethod(array_norm)
