"""The features that trust rules read, and the rounds of fitting and judging."""

from collections.abc import Callable

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.operators.base import squared
from nfnet.solver.robust.evidence import Evidence
from nfnet.solver.robust.start import TINY, median

FEATURES = ("residual", "leverage", "shared", "contamination", "scarcity")
ROUNDS = 5
CAP = 12.0  # on residual and leverage, so that a rule for the top of the range holds however far out a row is
_SHARED_CAP = 6.0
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

    return judge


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


def run_rounds(evidence: Evidence, judge: Judge) -> Tensor:
    """The trust after the last round, ``(members, m, 1)``; zero for the equations that take no part."""
    active, trust = evidence.active, evidence.start
    count = active.sum(1, keepdim=True).clamp_min(1).double()
    leverage, scarcity = _compressed(evidence.leverage), evidence.rank / count
    for index in range(ROUNDS):
        r = evidence.residuals(trust)
        size = r.abs()
        if index == 0:
            scale = median(size, trust == 1) + TINY
        scale = _rescaled(_rescaled(scale, size, trust), size, trust)
        noise = torch.maximum(scale, evidence.floor)
        residual = _compressed(size / torch.maximum(noise, 1e-100 * size))
        z = r / torch.maximum(noise, size / _SHARED_CAP)
        shared = (evidence.shared(z) * z.conj()).real * (1 + squared(z)).rsqrt()
        contamination = (torch.sigmoid(4 * (residual - _SUSPECT)) * active).sum(1, keepdim=True) / count
        features = torch.broadcast_tensors(residual, leverage, shared, contamination, scarcity)
        trust = judge(torch.cat(features, 2)).unsqueeze(2) * active
    return trust
