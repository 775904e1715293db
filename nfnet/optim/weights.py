"""What the optimizer's rules read of each coordinate, and the step weights that they give."""

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.optim.memory import Memory
from nfnet.solver.algebra.arithmetic import dot

#: These features are read from the last two restarts. Inputs named x1 to x4 read them in order.
AT_RESTARTS = ("gradient", "curvature", "value", "movement")
#: These are gathered from every step. The last two are the same for all coordinates.
RUNNING = ("stiffness", "activity", "spread", "evidence")
# A weight lies within exp(±this), so that no rule can freeze a coordinate or overflow a step.
_MAX_LOG_WEIGHT = 10.0
# This share of the running sums outlasts a restart, so that they follow a Hessian that changes.
_KEPT_AT_RESTART = 0.5


def feature_names(network: NeuroFuzzyNetwork) -> list[str | None]:
    """Return the feature that each of the network's inputs reads. None stands for a constant 0."""
    count = len(network.inputs)
    if network.inputs == tuple(f"x{j + 1}" for j in range(count)):
        return [AT_RESTARTS[j] if j < len(AT_RESTARTS) else None for j in range(count)]
    for name in network.inputs:
        if name not in AT_RESTARTS + RUNNING:
            raise InputError(
                f"the optimizer has no feature {name!r}; name the network's inputs from "
                f"{', '.join(AT_RESTARTS + RUNNING)}, or leave them unnamed"
            )
    return list(network.inputs)


def reads_every_step(network: NeuroFuzzyNetwork | None) -> bool:
    return network is not None and any(name in RUNNING for name in network.inputs)


def note_step(memory: Memory, step: Tensor, change: Tensor) -> None:
    """Add a step, and the `change` in the gradient that it caused, to the running sums.

    For steps s and changes y, "pull" is Σ y² / sᵀy and "give" is Σ s² / sᵀy. After n conjugate steps on a
    quadratic these are the diagonals of its Hessian and of the inverse.
    """
    curvature = dot(step, change)
    if curvature > 0:
        memory["pull"] = memory.get("pull", 0.0) + change * (change / curvature)
        memory["give"] = memory.get("give", 0.0) + step * (step / curvature)
        memory["seen"] = memory.get("seen", 0.0) + 1


def note_restart(memory: Memory, x: Tensor, descent: Tensor, network: NeuroFuzzyNetwork) -> None:
    """Keep the point if the network will read it, and let the running sums fade."""
    if not set(network.inputs) <= set(RUNNING):
        memory.update(restart_x=x, restart_descent=descent)
    if "seen" in memory:
        memory.update({name: _KEPT_AT_RESTART * memory[name] for name in ("pull", "give", "seen")})


def features(names: list[str | None], x: Tensor, descent: Tensor, memory: Memory) -> Tensor:
    """Return the named features of each coordinate, as ``(n, len(names))``. One that is unknown yet is 0."""
    known: dict[str | None, Tensor] = {}
    if "seen" in memory:
        known.update(zip(RUNNING, _running_features(memory), strict=True))
    if any(name in AT_RESTARTS for name in names):
        known.update(zip(AT_RESTARTS, _restart_features(x, descent, memory), strict=True))
    zeros = torch.zeros_like(x)
    return torch.cat([known.get(name, zeros) for name in names], -1)


def _running_features(memory: Memory) -> list[Tensor]:
    """Return the features in `RUNNING`, in that order."""
    hessian_diagonal = _decades(memory["pull"])
    inverse_diagonal = _decades(memory["give"])
    stiffness = (hessian_diagonal - inverse_diagonal) / 2
    activity = (hessian_diagonal + inverse_diagonal) / 2
    spread = stiffness.square().mean().sqrt().expand_as(stiffness)
    evidence = torch.full_like(stiffness, min(1.0, memory["seen"] / len(stiffness)))
    return [stiffness, activity, spread, evidence]


def _restart_features(x: Tensor, descent: Tensor, memory: Memory) -> list[Tensor]:
    """Return the features in `AT_RESTARTS`, in that order."""
    movement = x - memory.get("restart_x", x)
    curvature = (descent - memory.get("restart_descent", descent)) / movement
    return [_decades(descent), _decades(curvature), _decades(x), _decades(movement)]


def weights_from(network: NeuroFuzzyNetwork, features: Tensor) -> Tensor:
    """Return the weight exp(score) of each coordinate, as a column."""
    scores = network.score(features.to(network.c.device)).to(features)[:, None]
    if not scores.isfinite().all():
        raise InputError(
            "the network's parameters hold NaN or infinity; load good rules, or leave network out"
        )
    # A common factor cancels in the line search.
    return (scores - scores.mean()).clamp(-_MAX_LOG_WEIGHT, _MAX_LOG_WEIGHT).exp()


def _decades(values: Tensor) -> Tensor:
    """Return log₁₀ of each size over the geometric mean, and 0 where the size is zero or unknown."""
    logs = values.abs().log10()
    logs = torch.where(logs.isfinite(), logs, torch.nan)
    return (logs - logs.nanmean()).nan_to_num(0.0)
