"""The paper's fuzzy backpropagation (Eqs. 13 to 15) as a torch optimizer."""

import math
from typing import Any

import torch

from nfnet.errors import InputError
from nfnet.fuzzy.layers import MIN_SIGMA
from nfnet.fuzzy.network import NeuroFuzzyNetwork


def fuzzy_backpropagation(
    network: NeuroFuzzyNetwork, eta_c: float, eta_m: float, eta_sigma: float
) -> torch.optim.Optimizer:
    """Return gradient descent on c, m and σ with a learning rate for each. Slopes share the rate of c.

    For the loss J = e²/2 and d_ij = x_j - m_ij, one step is

        c_i  += η_c e v_i
        m_ij += 2 η_m e v_i (c_i - ŷ) d_ij / σ_ij²
        σ_ij += 2 η_σ e v_i (c_i - ŷ) d_ij² / σ_ij³

    A step that would take σ through zero halves it instead.
    """
    for name, rate in (("eta_c", eta_c), ("eta_m", eta_m), ("eta_sigma", eta_sigma)):
        if not isinstance(rate, int | float) or not 0 <= rate < math.inf:
            raise InputError(f"{name} is {rate!r}; give a finite learning rate of 0 or more")
    groups: list[dict[str, Any]] = [
        {"name": "c", "params": list(network.consequent.parameters()), "lr": eta_c},
        {"name": "m", "params": [network.m], "lr": eta_m},
        {"name": "sigma", "params": [network.sigma], "lr": eta_sigma},
    ]
    optimizer = torch.optim.SGD(groups)
    before = network.sigma.detach().clone()

    def remember_widths(*_: object) -> None:
        nonlocal before
        before = network.sigma.detach().clone()

    @torch.no_grad()
    def keep_widths_open(*_: object) -> None:
        collapsed = (network.sigma * before.sign() < MIN_SIGMA) & ~network.frozen[:, None]
        # At twice the floor, σ still has a gradient and can grow again.
        halved = (before.abs() / 2).clamp(min=2 * MIN_SIGMA)
        network.sigma.copy_(torch.where(collapsed, halved, network.sigma))

    optimizer.register_step_pre_hook(remember_widths)
    optimizer.register_step_post_hook(keep_widths_open)
    return optimizer
