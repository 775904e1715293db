"""The five layers composed into one module."""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import torch
from torch import Tensor, nn

from nfnet.errors import InputError
from nfnet.fuzzy.buffers import Averageable, Flags
from nfnet.fuzzy.layers import (
    Aggregation,
    Consequent,
    Fuzzification,
    Normalization,
    RuleFiring,
    saturate,
    sum_last,
)
from nfnet.fuzzy.links import LINKS, Link
from nfnet.fuzzy.placement import place_rules
from nfnet.fuzzy.vocabulary import LEVELS, Shapes, Terms, Vocabulary, checked_names, checked_terms, shapes_of

# A CPU computes this many memberships at a time, which stay in its cache.
_CPU_BLOCK = 2**18
# An accelerator computes this many at a time, which keep it busy without filling its memory.
_DEVICE_BLOCK = 2**25
# The score fades over at least this distance beyond the seen range, even if that range is a single value.
_LEAST_MARGIN = 1e-3


class RuleBase(Averageable):
    """The numbers of a `NeuroFuzzyNetwork`, which adds its words and files."""

    frozen = Flags()
    low: Tensor
    high: Tensor
    span: Tensor
    _infinities = {"low": -torch.inf, "high": torch.inf}

    def __init__(
        self,
        inputs: int | Sequence[str] = 4,
        rules: int = 8,
        *,
        output: str = "output",
        link: Link = "identity",
        first_order: bool = False,
    ) -> None:
        super().__init__()
        names = [f"x{j + 1}" for j in range(inputs)] if isinstance(inputs, int) else inputs
        if isinstance(names, str) or not isinstance(names, Sequence) or not names:
            raise InputError(f"inputs is {reprlib.repr(inputs)}; give a list of names or a positive number")
        if not isinstance(rules, int) or rules < 1:
            raise InputError(f"rules is {reprlib.repr(rules)}; give a number of rules, or use from_rules")
        if not isinstance(link, str) or link not in LINKS:
            raise InputError(f"unknown link {reprlib.repr(link)}; choose from {', '.join(LINKS)}")
        self.inputs = checked_names(names, "an input")
        (self.output,) = checked_names([output], "the output")
        self.link = link
        self._vocabularies: dict[str, Vocabulary] = dict.fromkeys(self.inputs, LEVELS)
        count = len(self.inputs)
        self.fuzzification = Fuzzification(count, rules)
        self.firing = RuleFiring(count, rules)
        self.normalization = Normalization()
        self.consequent = Consequent(count, rules, first_order)
        self.aggregation = Aggregation()
        self.register_buffer("low", torch.full((count,), -torch.inf))
        self.register_buffer("high", torch.full((count,), torch.inf))
        self.register_buffer("span", torch.tensor([-2.0, 2.0]).repeat(count, 1))
        self.frozen = torch.zeros(rules, dtype=torch.bool)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Convert as torch does, but round double precision for a device that has none."""
        try:
            return super()._apply(fn, recurse)
        except TypeError:
            if self.c.dtype != torch.float64:
                raise
            return self.float()._apply(fn, recurse)

    @property
    def c(self) -> nn.Parameter:
        """The rules' conclusions before the link, (rules,)."""
        return self.consequent.c

    @property
    def m(self) -> nn.Parameter:
        """The memberships' centres, (rules, inputs)."""
        return self.fuzzification.m

    @property
    def sigma(self) -> nn.Parameter:
        """The memberships' widths, (rules, inputs). The width in effect is max(|σ|, 1e-6)."""
        return self.fuzzification.sigma

    @property
    def slopes(self) -> nn.Parameter | None:
        """The conclusions' slopes, (rules, inputs), in a first-order network."""
        return self.consequent.slopes

    @property
    def mask(self) -> Tensor:
        """Which inputs each rule reads, (rules, inputs)."""
        return self.firing.mask

    @property
    def terms(self) -> dict[str, Shapes]:
        """For each input, the centre and width of each of its linguistic terms."""
        spans = zip(self.inputs, self.span.tolist(), strict=True)
        return {name: shapes_of(self._vocabularies[name], *span) for name, span in spans}

    def set_terms(self, terms: Mapping[str, Terms]) -> None:
        """Give inputs new terms: labels from low to high, or {label: centre}, or {label: (centre, width)}."""
        if not isinstance(terms, Mapping) or not set(terms) <= set(self.inputs):
            raise InputError(
                f"terms is {reprlib.repr(terms)}; give a mapping with keys among {', '.join(self.inputs)}"
            )
        self._vocabularies |= {name: checked_terms(entry, name) for name, entry in terms.items()}

    def forward(self, x: Tensor) -> Tensor:
        return LINKS[self.link](self.score(x))

    def score(self, x: Tensor) -> Tensor:
        """Return the output before the link, in x's dtype. It fades to 0 outside the seen range."""
        x = self._checked(x)
        rows = widen(x).reshape(-1, len(self.inputs))
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            scores = self._score_rows(rows)
        else:
            memberships = _CPU_BLOCK if x.is_cpu else _DEVICE_BLOCK
            block = max(1, memberships // self.m.numel())
            scores = torch.cat([self._score_rows(part) for part in rows.split(block)])
        limit = torch.finfo(x.dtype).max
        return scores.clamp(-limit, limit).reshape(x.shape[:-1]).to(x.dtype)

    def strengths(self, x: Tensor) -> Tensor:
        """Return how strongly each rule fires, (..., rules). The strengths sum to 1."""
        x = self._checked(x)
        return self._strengths(widen(x)).to(x.dtype).contiguous()

    @torch.no_grad()
    def initialize(self, data: Tensor, seed: int = 0) -> None:
        """Place the rules that are not frozen on `data`, (..., inputs), and zero their conclusions."""
        free = ~self.frozen
        count = int(free.sum())
        placement = place_rules(self._sample(data), max(count, 1), seed)
        self.m[free] = placement.centres[:count].to(self.m)
        self.sigma[free] = placement.widths[:count].to(self.m)
        self.c[free] = 0.0
        self.mask[free] = True
        if self.slopes is not None:
            self.slopes[free] = 0.0
        # The terms follow the data, except where that would reword a frozen rule.
        movable = ~self.mask[self.frozen].any(0)
        self.span[movable] = placement.span.to(self.span)[movable]

    @torch.no_grad()
    def observe(self, data: Tensor) -> None:
        """Set the seen range of each input to that of `data`, (..., inputs)."""
        low, high = self._sample(data).aminmax(dim=0)
        # Round outward, or the extreme rows of data in higher precision would fall outside their own range.
        self.low.copy_(_round_down(low, self.low.dtype))
        self.high.copy_(-_round_down(-high, self.high.dtype))

    def _strengths(self, x: Tensor) -> Tensor:
        log_memberships = self.fuzzification(x, self._read_flags("frozen"))
        return self.normalization(self.firing(log_memberships))

    def _score_rows(self, x: Tensor) -> Tensor:
        # With the rows innermost in memory, loops vectorize however few the inputs and rules are.
        x = x.mT.contiguous().mT
        conclusions = self.consequent(self._strengths(x), x, self._read_flags("frozen"))
        return self.aggregation(conclusions) * self._familiarity(x)

    def _familiarity(self, x: Tensor) -> Tensor:
        """Return 1 inside the seen range, and outside it a Gaussian that is a quarter of the range wide."""
        low, high = seen_range(self)
        low = low.to(x.dtype)
        high = high.to(x.dtype)
        margin = ((high - low) / 4).clamp(min=_LEAST_MARGIN)
        distance = saturate(x - x.detach().clamp(low, high))
        excess = saturate(distance / margin)
        return (-sum_last(excess.square())).exp()

    def _checked(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor):
            raise InputError(f"the input is a {type(x).__name__}; convert it with torch.as_tensor")
        if x.is_complex():
            raise InputError("the input is complex; give its real and imaginary parts as separate inputs")
        if x.ndim == 0 or x.shape[-1] != len(self.inputs):
            raise InputError(
                f"the input has shape {tuple(x.shape)}; give (..., {len(self.inputs)}), "
                f"one value for each of {', '.join(self.inputs)}"
            )
        return x if x.is_floating_point() else x.to(self.c.dtype)

    def _sample(self, data: Tensor) -> Tensor:
        rows = self._checked(data).reshape(-1, len(self.inputs))
        if len(rows) == 0 or not rows.isfinite().all():
            raise InputError("the data are empty or hold NaN or infinity; give at least one row, all finite")
        return rows


def _round_down(values: Tensor, dtype: torch.dtype) -> Tensor:
    nearest = values.to(dtype)
    below = nearest.nextafter(torch.full_like(nearest, -torch.inf))
    return torch.where(values - nearest < 0, below, nearest)


def seen_range(network: RuleBase) -> tuple[Tensor, Tensor]:
    """Return the least and the greatest seen value of each input. Both are infinite before `observe`."""
    return network._read_bound("low"), network._read_bound("high")


def widen(x: Tensor) -> Tensor:
    """Convert to at least float32, since half precision cannot hold the squared distances."""
    return x.to(torch.promote_types(x.dtype, torch.float32))
