"""`solution.statistics`. Each figure is worked out when it is first read, from a copy of A."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.layout import Layout
from nfnet.errors import InputError
from nfnet.fitting.statistics.distrust import Sample, may_agree_by_chance, readmitted
from nfnet.fitting.statistics.factors import MOST_FORMED, inverse_of
from nfnet.fitting.statistics.inverse import Inverse
from nfnet.solution import report_failures
from nfnet.solver.interfaces.method import RightHandSide
from nfnet.solver.runner.solver import Solver
from nfnet.torch_support.lazy import cached_property
from nfnet.torch_support.warning import warn_user

_LARGEST_SHORTFALL = 0.5  # standard errors; a 95% interval that is off by this much still covers 92%


class Fit(NamedTuple):
    """Of the weighted system, as ``(members, 1, k)`` blocks."""

    residual: Tensor
    #: The equations that count, without the regularizer's last `penalties`.
    equations: Tensor
    penalties: int
    #: Whether the solve has shown that A's columns are independent.
    independent: bool
    #: The variance of x over that of least squares with the same weights.
    inflation: Tensor | float = 1.0
    #: The columns of b that have become members, each with its own trust.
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
        self._solver, self._fit, self._layout = solver, fit, layout
        given = solver.traits.given
        self._sample = None if given.source is None else given.signature()[0]

    def __getstate__(self) -> dict[str, Any]:
        traits = self._solver.traits
        given = traits.given, traits.damp, traits.settings, traits.batch
        return {"given": given, "_fit": self._fit, "_layout": self._layout, "_sample": self._sample}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_solver=Solver(*state.pop("given")), **state)

    @cached_property
    def _inverse(self) -> Inverse | None:
        if "inverse" not in (memo := self._solver.memo):
            with torch.no_grad():
                memo["inverse"] = inverse_of(self._solver.traits)
        if memo["inverse"] is not None and memo["inverse"].unclear:
            warn_user(
                "A has no clear rank at this precision, so its statistics are estimates: use float64, or "
                "drop columns that nearly repeat others",
                UserWarning,
            )
        return memo["inverse"]

    def _required(self, figure: str) -> Inverse:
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
        return self._fit.independent and not self._fit.penalties and self._solver.traits.scaled_damp is None

    def _like_b(self, block: Tensor) -> Tensor:
        """With a column for each of b's."""
        block, k = block.expand(-1, -1, self._fit.residual.shape[2]), self._fit.separated
        return block if k == 1 else block.squeeze(-1).unflatten(0, (-1, k)).mT

    def _scalars(self, block: Tensor) -> Tensor:
        return self._layout.unfold_scalars(self._like_b(block)).clone()

    @cached_property
    def _rank(self) -> Tensor:
        if self._is_plain:
            return torch.full_like(self._fit.equations, self._solver.traits.given.shape[1], dtype=torch.long)
        return self._required("the rank").rank

    @cached_property
    def _parameters(self) -> Tensor:
        """The degrees of freedom that the fit uses up, which is the trace of the hat matrix."""
        fit = self._fit
        if not fit.penalties and self._solver.traits.scaled_damp is None:
            return self._rank
        leverages = self._required("the noise").leverages()
        return leverages[:, : leverages.shape[1] - fit.penalties].sum(1, keepdim=True)

    @cached_property
    def _counted(self) -> Sample:
        fit = self._fit
        sample = Sample(fit.residual, fit.equations)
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
            share = f" in {int(doubtful.sum())} of {doubtful.numel()} systems" if doubtful.numel() > 1 else ""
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
        """What turns the root of N⁺ into a standard error."""
        self._warn_of_shortfall()
        alpha = self._solver.traits.alpha
        return (
            self._noise.to(self._solver.traits.A.dtype.to_real())
            * self._fit.inflation**0.5
            / (1.0 if alpha is None else alpha)
        )

    @property
    def rank(self) -> Tensor:
        """Of A with its weights and its regularizer, and without `damp`."""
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
        n = self._solver.traits.given.shape[1]
        block = (
            (self._rank > 0).expand(-1, n, -1) if self._is_plain else self._required("the rank").determined
        )
        return self._layout.like_x(self._like_b(block)).clone()

    @property
    def standard_errors(self) -> Tensor:
        """Infinite for an unknown that is not determined."""
        inverse = self._required("every standard error")
        errors = torch.where(inverse.determined, inverse.diagonal.sqrt() * self._unit, torch.inf)
        return self._layout.like_x(self._like_b(errors.to(self._noise.dtype)))

    def covariance(self, indices: Any = None) -> Tensor:
        """Of all unknowns, or of those listed, as ``(*converged.shape, count, count)``.

        An unknown that is not determined has infinity on the diagonal, and NaN beside it.
        """
        traits = self._solver.traits
        chosen = _as_indices(indices, traits.given.shape[1]).to(traits.given.device)
        size = self._noise.numel() * len(chosen) ** 2 * traits.A.dtype.itemsize
        if size > traits.settings.max_memory:
            raise InputError(
                f"this covariance would take {size:,} bytes, above max_memory: list fewer unknowns"
            )
        if not len(chosen):
            return self.noise.new_zeros(*self.noise.shape, 0, 0)
        with torch.no_grad():
            if self._inverse is None and self._is_plain:
                entries = self._by_solves(chosen)
            else:
                inverse = self._required("the covariance")
                entries, known = inverse.entries(chosen), inverse.determined[:, chosen]
                entries = torch.where(known & known.mT, entries, torch.nan)
        block = entries.flatten(1)[..., None] * self._unit.square()
        if self._inverse is not None:
            block[:, :: len(chosen) + 1].masked_fill_(~self._inverse.determined[:, chosen], torch.inf)
        found = self._layout.unfold(self._like_b(block)).movedim(len(self._layout.batch), -1)
        dtype = self._noise.dtype.to_complex() if found.is_complex() else self._noise.dtype
        return found.unflatten(-1, (len(chosen), len(chosen))).to(dtype)

    def _by_solves(self, chosen: Tensor) -> Tensor:
        """N⁻¹ = A⁺ A⁺ᴴ, at one solve for each unknown."""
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
            shown = (f"{name}={getattr(self, name)}" for name in ("rank", "degrees_of_freedom", "noise"))
            return f"Statistics({', '.join(shown)})"
        except InputError as error:
            return f"Statistics({error})"


def _as_indices(indices: Any, n: int) -> Tensor:
    try:
        chosen = torch.as_tensor(list(indices)) if isinstance(indices, tuple | range) else indices
        return torch.arange(n, device="cpu")[slice(None) if chosen is None else chosen].reshape(-1)
    except (IndexError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"indices must pick some of the {n} unknowns, counted from 0 ({error})") from None
