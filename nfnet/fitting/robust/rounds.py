"""The features that trust rules read, and the rounds of fitting and judging.

docs/trust.md defines the features. The shipped rules were trained on them, so that a change to any of the
constants that shape a feature calls for training the rules again.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.fitting.robust.evidence import Evidence, checkpointed
from nfnet.fitting.robust.knowledge import Knowledge
from nfnet.fitting.robust.scale import EPS, HUGE, TINY, median, standardized, total
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.operators.base import squared

FEATURES = ("residual", "leverage", "shared", "contamination", "scarcity")
#: `residual` and `leverage` stay below this, so that a rule for the top of the range holds for any outlier.
_FEATURE_CAP = 12.0
#: A residual counts in `shared` with at most this many standard deviations, so that no single one rules it.
_SHARED_CAP = 6.0
#: An equation counts in `contamination` above this `residual`, which stands for three standard deviations.
_SUSPECT = 2.7
#: The estimate of the noise takes this many steps in all, which the rounds share.
_NOISE_STEPS = 10
#: The network judges this many equations at once, which bounds its memory.
_ROWS_AT_ONCE = 2**14

#: A function from features ``(members, m, len(FEATURES))`` to trust ``(members, m)``.
Judge = Callable[[Tensor], Tensor]


class Verdict(NamedTuple):
    """The outcome of the last round, as ``(members, m, 1)`` blocks."""

    #: It is zero for the equations that take no part.
    trust: Tensor
    #: Each residual, or its group's, in standard deviations.
    size: Tensor
    #: The equations whose residual is mere rounding.
    exact: Tensor


def feature_names(network: NeuroFuzzyNetwork) -> tuple[str, ...]:
    """Return the features that a network's inputs name, or the first few if its inputs are unnamed."""
    count = len(network.inputs)
    unnamed = network.inputs == tuple(f"x{j + 1}" for j in range(count))
    if unnamed and count <= len(FEATURES):
        return FEATURES[:count]
    names = tuple(name.casefold() for name in network.inputs)
    if not set(names) <= set(FEATURES):
        raise InputError(
            f"the robust network reads {', '.join(network.inputs)}, but trust can depend only on "
            f"{', '.join(FEATURES)} (step rules go in network=)"
        )
    return names


def judge_by(network: NeuroFuzzyNetwork) -> Judge:
    """Return the judge that passes the network its features, and the network's score through a sigmoid."""
    columns = [FEATURES.index(name) for name in feature_names(network)]

    def judge_rows(features: Tensor) -> Tensor:
        inputs = features[..., columns]
        if features.device == network.c.device:
            return network.score(inputs).sigmoid()
        # The features are on the CPU because the network's device has no double precision.
        scores = network.score(inputs.float().to(network.c.device))
        return scores.cpu().double().sigmoid()

    def judge(features: Tensor) -> Tensor:
        parts = features.flatten(0, 1).split(_ROWS_AT_ONCE)
        return torch.cat([checkpointed(judge_rows, part) for part in parts]).reshape(features.shape[:2])

    return judge


def run_rounds(evidence: Evidence, judge: Judge, known: Knowledge | None = None) -> Verdict:
    """Alternate between fitting with the current trust and letting the judge give a new one."""
    if known is None:
        known = Knowledge()
    active = evidence.active
    count = total(active).clamp_min(1).double()
    leverage = _compressed(known.group_mean(evidence.leverage, active))
    trust = evidence.start
    scale = known.noise
    for _ in range(evidence.rounds):
        r = evidence.residuals(trust)
        size = r.abs()
        if scale is None or known.noise is None:
            scale = _estimated_noise(scale, size, trust, evidence, known)
        noise = torch.maximum(scale, evidence.floor)

        pooled = known.pooled(standardized(size, noise), active)
        residual = _compressed(pooled)
        z = r / torch.maximum(noise, size / _SHARED_CAP)
        shared = _shared_residual(z, pooled, evidence, known)
        contamination = total(torch.sigmoid(4 * (residual - _SUSPECT)) * active) / count
        scarcity = evidence.scarcity(count)
        features = torch.cat(torch.broadcast_tensors(residual, leverage, shared, contamination, scarcity), 2)

        conclusion = judge(features).unsqueeze(2)
        trust = known.with_trusted(evidence.trust_from(conclusion)) * active
    return Verdict(trust=trust, size=pooled.detach(), exact=_is_rounding(size, evidence))


def _compressed(size: Tensor) -> Tensor:
    """Return nearly `size` up to 3. Beyond that it rises slowly, so that gross errors still rank."""
    return _FEATURE_CAP * ((size / 4).asinh() * (4 / _FEATURE_CAP)).tanh()


def _shared_residual(z: Tensor, pooled: Tensor, evidence: Evidence, known: Knowledge) -> Tensor:
    """Return the residual that similar rows have, times a smooth sign of the equation's own residual z."""
    votes = z
    if known.noise is not None:
        # Most equations may be bad, and their gross errors would outvote a good equation's neighbours.
        votes = z * torch.sigmoid(_SHARED_CAP - pooled)
    alignment = (evidence.shared(votes) * z.conj()).real * (1 + squared(z)).rsqrt()
    return known.group_mean(alignment, evidence.active)


def _estimated_noise(
    scale: Tensor | None, size: Tensor, trust: Tensor, evidence: Evidence, known: Knowledge
) -> Tensor:
    """Improve the last round's estimate of the noise. The first round begins with a median residual."""
    weights = evidence.noise_weights(trust)
    if scale is None:
        scale = median(size, (trust == 1) & (weights > 0)) + TINY
    for _ in range(_NOISE_STEPS // evidence.rounds):
        scale = _windowed_deviation(scale, size, weights)
        scale = known.widened_for_groups(scale, size, evidence.active)
        scale = scale.clamp_min(evidence.least_noise)
    return scale


def _windowed_deviation(scale: Tensor, size: Tensor, weights: Tensor) -> Tensor:
    """Take a step towards the noise's standard deviation, as seen through a Gaussian window.

    Normal z under the window exp(-z²/4) have a variance of 2/3, and far residuals count for nothing. The cap
    and the small terms keep the result and its gradient finite where all residuals are far, or all are zero.
    """
    squares = (torch.minimum(size, 30 * scale) / scale).square()
    window = weights * (-squares / 4).exp() + 1 / HUGE
    variance = total(window * squares) / total(window)
    return scale * (1.5 * variance + 1e-30).sqrt() + TINY


def _is_rounding(size: Tensor, evidence: Evidence) -> Tensor:
    """Mark the residuals that rounding explains. Where x is zero, only b can show how large that is."""
    b_size = evidence.b.detach().abs().to(size.device).double()
    return size <= evidence.floor + 64 * EPS * median(b_size, b_size > 0)
