"""What the optimizer's rules read of each coordinate, and the step weights that they give."""

from typing import Any

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.solver.algebra.arithmetic import dot

#: Read from the last two restarts. Inputs named x1 to x4 read these in order.
AT_RESTARTS = ("gradient", "curvature", "value", "movement")
#: Gathered from every step. The last two are the same for all coordinates.
RUNNING = ("stiffness", "activity", "spread", "evidence")
MAX_LOG_WEIGHT = 10.0
_KEPT = 0.5  # the share of the running sums that outlasts a restart

Memory = dict[str, Any]


def feature_names(network: NeuroFuzzyNetwork) -> list[str | None]:
    """The feature that each of the network's inputs reads; None reads 0."""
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

    After n conjugate steps on a quadratic they are the diagonals of its Hessian and of the inverse.
    """
    bend = dot(step, change)
    if bend > 0:
        memory["pull"] = memory.get("pull", 0.0) + change * (change / bend)
        memory["give"] = memory.get("give", 0.0) + step * (step / bend)
        memory["seen"] = memory.get("seen", 0.0) + 1


def note_restart(memory: Memory, x: Tensor, descent: Tensor, network: NeuroFuzzyNetwork) -> None:
    if not set(network.inputs) <= set(RUNNING):
        memory.update(restart_x=x, restart_descent=descent)
    if "seen" in memory:
        memory.update({name: _KEPT * memory[name] for name in ("pull", "give", "seen")})


def features(names: list[str | None], x: Tensor, descent: Tensor, memory: Memory) -> Tensor:
    """As ``(n, len(names))``."""
    zeros, found = torch.zeros_like(x), {}
    if "seen" in memory:
        pull, give = _decades(memory["pull"]), _decades(memory["give"])
        stiffness = (pull - give) / 2
        found = {
            "stiffness": stiffness,
            "activity": (pull + give) / 2,
            "spread": zeros + stiffness.square().mean().sqrt(),
            "evidence": zeros + min(1.0, memory["seen"] / len(x)),
        }
    if any(name in AT_RESTARTS for name in names):
        movement = x - memory.get("restart_x", x)
        secant = (descent - memory.get("restart_descent", descent)) / movement
        found |= dict(zip(AT_RESTARTS, map(_decades, (descent, secant, x, movement)), strict=True))
    return torch.cat([found.get(name or "", zeros) for name in names], -1)


def weights_from(network: NeuroFuzzyNetwork, features: Tensor) -> Tensor:
    scores = network.score(features.to(network.c.device)).to(features)[:, None]
    if not scores.isfinite().all():
        raise InputError(
            "the network's parameters hold NaN or infinity; load good rules, or leave network out"
        )
    # A common factor cancels in the line search.
    return (scores - scores.mean()).clamp(-MAX_LOG_WEIGHT, MAX_LOG_WEIGHT).exp()


def _decades(values: Tensor) -> Tensor:
    """log₁₀ of each size over the geometric mean; 0 where the size is zero or unknown."""
    logs = values.abs().log10()
    logs = torch.where(logs.isfinite(), logs, torch.nan)
    return (logs - logs.nanmean()).nan_to_num(0.0)
