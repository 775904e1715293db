"""The features that trust rules read, and the rounds of fitting and judging."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.fitting.robust.evidence import Evidence, sparingly
from nfnet.fitting.robust.knowledge import Knowledge
from nfnet.fitting.robust.start import EPS, TINY, median
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.operators.base import squared

FEATURES = ("residual", "leverage", "shared", "contamination", "scarcity")
CAP = 12.0  # on residual and leverage, so that a rule for the top of the range holds however far out a row is
_SHARED_CAP = 6.0
_RESCALINGS = 10  # in all rounds
_AT_ONCE = 2**14  # equations that the network judges
_SUSPECT = 2.7  # three standard deviations, compressed

#: From features ``(members, m, len(FEATURES))`` to trust ``(members, m)``.
Judge = Callable[[Tensor], Tensor]


def feature_names(network: NeuroFuzzyNetwork) -> tuple[str, ...]:
    """The features that a network reads: those that its inputs name, or the first few if they are unnamed."""
    count = len(network.inputs)
    if count <= len(FEATURES) and network.inputs == tuple(f"x{j + 1}" for j in range(count)):
        return FEATURES[:count]
    names = tuple(name.casefold() for name in network.inputs)
    if not set(names) <= set(FEATURES):
        raise InputError(
            f"the robust network reads {', '.join(network.inputs)}, but trust can depend only on "
            f"{', '.join(FEATURES)} (step rules go in network=)"
        )
    return names


def judge_by(network: NeuroFuzzyNetwork) -> Judge:
    places = [FEATURES.index(name) for name in feature_names(network)]

    def judge(features: Tensor) -> Tensor:
        if features.device == network.c.device:
            return network.score(features[..., places]).sigmoid()
        return network.score(features[..., places].float().to(network.c.device)).cpu().double().sigmoid()

    def in_parts(features: Tensor) -> Tensor:
        parts = features.flatten(0, 1).split(_AT_ONCE)
        return torch.cat([sparingly(judge, part) for part in parts]).reshape(features.shape[:2])

    return in_parts


def _compressed(size: Tensor) -> Tensor:
    """Near the identity up to 3, then logarithmic, and below CAP; rising, so that gross errors still rank."""
    return CAP * ((size / 4).asinh() * (4 / CAP)).tanh()


def _rescaled(scale: Tensor, size: Tensor, weights: Tensor) -> Tensor:
    """A step towards the noise's standard deviation, as seen through a Gaussian window.

    Normal z under the window exp(-z²/4) have a variance of 2/3, and far residuals count for nothing.
    """
    squares = (torch.minimum(size, 30 * scale) / scale).square()
    window = weights * (-squares / 4).exp() + 1e-100
    variance = (window * squares).sum(1, keepdim=True) / window.sum(1, keepdim=True)
    return scale * (1.5 * variance + 1e-30).sqrt() + TINY


class Verdict(NamedTuple):
    """Of the last round, as ``(members, m, 1)``."""

    #: Zero for the equations that take no part.
    trust: Tensor
    #: Each residual, or its group's, in standard deviations.
    size: Tensor
    #: Where a residual is mere rounding.
    exact: Tensor


def run_rounds(evidence: Evidence, judge: Judge, known: Knowledge | None = None) -> Verdict:
    active, trust, known = evidence.active, evidence.start, known or Knowledge()
    count = active.sum(1, keepdim=True).clamp_min(1).double()
    leverage, scale = _compressed(known.averaged(evidence.leverage, active)), known.noise
    for index in range(evidence.rounds):
        r = evidence.residuals(trust)
        size, witnesses = r.abs(), evidence.witnesses(trust)
        if index == 0 and known.noise is None:
            scale = median(size, (trust == 1) & (witnesses >= median(witnesses, witnesses > 0))) + TINY
        assert scale is not None
        for _ in range(_RESCALINGS // evidence.rounds if known.noise is None else 0):
            scale = known.believable(_rescaled(scale, size, witnesses), size, active)
            scale = scale.clamp_min(evidence.least_noise)
        noise = torch.maximum(scale, evidence.floor)
        pooled = known.pooled(size / torch.maximum(noise, 1e-100 * size), active)
        residual, z = _compressed(pooled), r / torch.maximum(noise, size / _SHARED_CAP)
        # Where most may be bad, the gross errors would outvote a good equation's neighbours.
        near = z if known.noise is None else z * torch.sigmoid(_SHARED_CAP - pooled)
        shared = known.averaged((evidence.shared(near) * z.conj()).real * (1 + squared(z)).rsqrt(), active)
        contamination = (torch.sigmoid(4 * (residual - _SUSPECT)) * active).sum(1, keepdim=True) / count
        features = torch.broadcast_tensors(
            residual, leverage, shared, contamination, evidence.scarcity(count)
        )
        trust = known.kept(evidence.settled(judge(torch.cat(features, 2)).unsqueeze(2))) * active
    given = evidence.b.detach().abs().to(size.device).double()
    return Verdict(trust, pooled.detach(), size <= evidence.floor + 64 * EPS * median(given, given > 0))
