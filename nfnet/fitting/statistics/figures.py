"""`solution.statistics`. Each figure is worked out when it is first read, from a copy of A."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.layout import Layout
from nfnet.errors import InputError
from nfnet.fitting.robust.breakdown import in_how_many
from nfnet.fitting.statistics.distrust import Sample, may_agree_by_chance, readmitted
from nfnet.fitting.statistics.factors import MOST_FORMED, inverse_of
from nfnet.fitting.statistics.inverse import Inverse
from nfnet.solution import report_failures
from nfnet.solver.interfaces.method import RightHandSide
from nfnet.solver.runner.solver import Solver
from nfnet.torch_support.lazy import cached_property
from nfnet.torch_support.warning import warn_user

#: An x within this many standard errors of the least-squares solution gives no warning. A 95% interval that
#: is off by this much still covers 92%.
_LARGEST_SHORTFALL = 0.5


class Fit(NamedTuple):
    """What a solve has shown of the weighted system, as ``(members, 1, k)`` blocks."""

    #: The norm of the residuals of the equations that count.
    residual: Tensor
    #: The number of those equations.
    equations: Tensor
    #: The number of a regularizer's rows, which come last and do not count.
    penalties: int
    #: Whether the solve has shown that A's columns are independent.
    independent: bool
    #: The variance of x over that of least squares with the same weights.
    inflation: Tensor | float = 1.0
    #: The number of b's columns that have become members, each with its own trust.
    separated: int = 1
    #: How far the x that the user was given lies from the least-squares solution, in the norm of N.
    shortfall: Tensor | float = 0.0
    #: After a robust fit, the sizes of the residuals that `residual` leaves out, and infinity for the others.
    distrusted: Tensor | None = None
    #: Whether trust was judged by a noise that the user gave, which chance cannot shrink.
    noise_was_given: bool = False


class Statistics:
    """How well the data determine x, if the noise in b is independent, with a variance of noise² / weight.

    `rank`, `degrees_of_freedom` and `noise` are shaped like `Solution.converged`, and `standard_errors` and
    `determined` like x. Nothing is differentiable. A figure that would cost too much raises `InputError`.
    """

    def __init__(self, solver: Solver, fit: Fit, layout: Layout) -> None:
        self._solver = solver
        self._fit = fit
        self._layout = layout
        given = solver.traits.given
        #: An Operator's product with a fixed vector, which shows whether it has changed since the solve.
        self._sample = None if given.source is None else given.signature()[0]

    def __getstate__(self) -> dict[str, Any]:
        """Keep the solver's arguments in place of the solver, whose factors cannot be pickled."""
        traits = self._solver.traits
        given = traits.given, traits.damp, traits.settings, traits.batch
        return {"given": given, "_fit": self._fit, "_layout": self._layout, "_sample": self._sample}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._solver = Solver(*state.pop("given"))
        vars(self).update(state)

    @cached_property
    def _inverse(self) -> Inverse | None:
        """The solver remembers it for its next right-hand side. It is None if it would cost too much."""
        memo = self._solver.memo
        if "inverse" not in memo:
            with torch.no_grad():
                memo["inverse"] = inverse_of(self._solver.traits)
        inverse = memo["inverse"]
        if inverse is not None and inverse.unclear:
            warn_user(
                "A has no clear rank at this precision, so its statistics are estimates: use float64, or "
                "drop columns that nearly repeat others",
                UserWarning,
            )
        return inverse

    def _required(self, figure: str) -> Inverse:
        """Return the inverse, or say why this figure cannot be given."""
        if self._inverse is None:
            m, n = self._solver.traits.given.shape
            remedy = "ask covariance(indices) for the unknowns that you need"
            if not self._is_plain:
                remedy = f'with assume="full_rank", and no damp, regularizer or robust, you can {remedy}'
            raise InputError(
                f"{figure} of this {m}×{n} system would need too large a factor (beyond max_memory, or dense "
                f"with over {MOST_FORMED} unknowns): {remedy}"
            )
        return self._inverse

    @property
    def _is_plain(self) -> bool:
        """Whether the rank and the degrees of freedom are known without a factor."""
        return self._fit.independent and not self._is_regularized

    @property
    def _is_regularized(self) -> bool:
        return self._fit.penalties > 0 or self._solver.traits.scaled_damp is not None

    def _like_b(self, block: Tensor) -> Tensor:
        """Give a block a column for each of b's, whether those are columns or members now."""
        block = block.expand(-1, -1, self._fit.residual.shape[2])
        k = self._fit.separated
        return block if k == 1 else block.squeeze(-1).unflatten(0, (-1, k)).mT

    def _scalars(self, block: Tensor) -> Tensor:
        """Return a copy of a ``(members, 1, k)`` block, shaped like `Solution.converged`."""
        return self._layout.unfold_scalars(self._like_b(block)).clone()

    @cached_property
    def _rank(self) -> Tensor:
        if self._is_plain:
            return torch.full_like(self._fit.equations, self._solver.traits.given.shape[1], dtype=torch.long)
        return self._required("the rank").rank

    @cached_property
    def _parameters(self) -> Tensor:
        """The degrees of freedom that the fit uses up, which is the trace of the hat matrix."""
        if not self._is_regularized:
            return self._rank
        leverages = self._required("the noise").leverages()
        own_rows = leverages.shape[1] - self._fit.penalties
        return leverages[:, :own_rows].sum(1, keepdim=True)

    @cached_property
    def _counted(self) -> Sample:
        """The equations that the noise is estimated from, with the distrusted ones that count again."""
        fit = self._fit
        sample = Sample(residual=fit.residual, equations=fit.equations)
        if fit.distrusted is None:
            return sample
        return readmitted(sample, fit.distrusted, self._parameters.to(fit.equations.dtype))

    @cached_property
    def _freedom(self) -> Tensor:
        count = self._counted.equations
        return (count - self._parameters).clamp_min(0).to(count.dtype)

    @cached_property
    def _noise(self) -> Tensor:
        noise = torch.where(self._freedom > 0, self._counted.residual / self._freedom.sqrt(), torch.nan)
        self._warn_of_chance(noise)
        return noise

    def _warn_of_chance(self, noise: Tensor) -> None:
        fit = self._fit
        if fit.distrusted is None or fit.noise_was_given:
            return
        readmissions = self._counted.equations - fit.equations
        doubtful = may_agree_by_chance(fit.distrusted, readmissions, noise, self._freedom)
        if doubtful.any():
            share = in_how_many(doubtful)
            warn_user(
                f"few equations are trusted{share} and they may agree by chance, so the noise and the "
                "standard errors may be far too small: add equations, or leave out robust and compare",
                UserWarning,
            )

    def _warn_of_shortfall(self) -> None:
        distance = self._fit.shortfall / self._noise
        far = distance > _LARGEST_SHORTFALL
        if far.any():
            warn_user(
                f"the solve stopped early, so x lies up to {float(distance[far].max()):.2g} standard errors "
                "from the least-squares solution that they describe: leave out max_iter and preconditioner",
                UserWarning,
            )

    @cached_property
    def _unit(self) -> Tensor:
        """The factor that turns the root of N⁺ into a standard error. The solver has divided A by alpha."""
        self._warn_of_shortfall()
        traits = self._solver.traits
        unit = self._noise.to(traits.A.dtype.to_real()) * self._fit.inflation**0.5
        return unit if traits.alpha is None else unit / traits.alpha

    @property
    def rank(self) -> Tensor:
        """The rank of A with its weights and its regularizer, and without `damp`."""
        return self._scalars(self._rank)

    @property
    def degrees_of_freedom(self) -> Tensor:
        """The equations less the rank, or with `damp` or a regularizer less the trace of the hat matrix."""
        return self._scalars(self._freedom)

    @property
    def noise(self) -> Tensor:
        """The estimated standard deviation of an equation of weight 1. NaN without degrees of freedom."""
        return self._scalars(self._noise)

    @property
    def determined(self) -> Tensor:
        """The unknowns that are the same in every least-squares solution."""
        if self._is_plain:
            n = self._solver.traits.given.shape[1]
            block = torch.ones_like(self._rank, dtype=torch.bool).expand(-1, n, -1)
        else:
            block = self._required("the rank").determined
        return self._layout.like_x(self._like_b(block)).clone()

    @property
    def standard_errors(self) -> Tensor:
        """The standard deviation of each unknown. It is infinite for one that is not determined."""
        inverse = self._required("every standard error")
        errors = torch.where(inverse.determined, inverse.diagonal.sqrt() * self._unit, torch.inf)
        return self._layout.like_x(self._like_b(errors.to(self._noise.dtype)))

    def covariance(self, indices: Any = None) -> Tensor:
        """Return the covariance of all unknowns or of those listed, as ``(*converged.shape, count, count)``.

        An unknown that is not determined has infinity on the diagonal, and NaN beside it.
        """
        traits = self._solver.traits
        chosen = _as_indices(indices, traits.given.shape[1]).to(traits.given.device)
        count = len(chosen)
        size = self._noise.numel() * count**2 * traits.A.dtype.itemsize
        if size > traits.settings.max_memory:
            raise InputError(
                f"this covariance would take {size:,} bytes, above max_memory: list fewer unknowns"
            )
        if count == 0:
            return self.noise.new_zeros(*self.noise.shape, 0, 0)
        block = self._entries(chosen).flatten(1)[..., None] * self._unit.square()
        if self._inverse is not None:
            diagonal = block[:, :: count + 1]
            diagonal.masked_fill_(~self._inverse.determined[:, chosen], torch.inf)
        flattened = self._layout.unfold(self._like_b(block)).movedim(len(self._layout.batch), -1)
        dtype = self._noise.dtype.to_complex() if flattened.is_complex() else self._noise.dtype
        return flattened.unflatten(-1, (count, count)).to(dtype)

    @torch.no_grad()
    def _entries(self, chosen: Tensor) -> Tensor:
        """Return these rows and columns of N⁺, with NaN for the unknowns that are not determined."""
        if self._inverse is None and self._is_plain:
            return self._entries_by_solves(chosen)
        inverse = self._required("the covariance")
        determined = inverse.determined[:, chosen]
        return torch.where(determined & determined.mT, inverse.entries(chosen), torch.nan)

    def _entries_by_solves(self, chosen: Tensor) -> Tensor:
        """Use N⁻¹ = A⁺ A⁺ᴴ, which takes one solve for each unknown and no factor."""
        traits = self._solver.traits
        A = traits.given
        if self._sample is not None and not torch.allclose(self._sample, A.signature()[0]):
            raise InputError(
                "the Operator has changed since the solve: ask for the covariance before it does"
            )
        units = torch.zeros(A.members, A.shape[1], len(chosen), dtype=A.dtype, device=A.device)
        units[:, chosen, torch.arange(len(chosen))] = 1
        result = self._solver.solve(RightHandSide(units, long=False), None)
        report_failures(result.status, traits.settings.on_failure, "the solve for a covariance")
        rows = result.r if traits.alpha is None else result.r * traits.alpha
        return rows.mH @ rows

    def __repr__(self) -> str:
        try:
            figures = f"rank={self.rank}, degrees_of_freedom={self.degrees_of_freedom}, noise={self.noise}"
        except InputError as error:
            return f"Statistics({error})"
        return f"Statistics({figures})"


def _as_indices(indices: Any, n: int) -> Tensor:
    """Return the unknowns that a user's index picks. A tuple lists unknowns, and None stands for all."""
    unknowns = torch.arange(n, device="cpu")
    if indices is None:
        return unknowns
    try:
        if isinstance(indices, tuple | range):
            indices = torch.as_tensor(list(indices))
        return unknowns[indices].reshape(-1)
    except (IndexError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"indices must pick some of the {n} unknowns, counted from 0 ({error})") from None
