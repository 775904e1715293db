"""The rules that come with the package."""

import copy
from functools import cache
from pathlib import Path

import torch

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.conventions import WEIGHT_TERMS

RULES = Path(__file__).parent.parent / "rules"


@cache
def shipped(name: str, device: torch.device) -> NeuroFuzzyNetwork:
    """A file in `rules`, shared by all callers and so not to be changed."""
    with torch.inference_mode(False), torch.device("cpu"):
        return NeuroFuzzyNetwork.load(RULES / f"{name}.json").to(device).requires_grad_(False)


def shipped_copy(name: str) -> NeuroFuzzyNetwork:
    """The same rules, to train on from."""
    return copy.deepcopy(shipped(name, torch.device("cpu"))).requires_grad_(True)


def learnable_rules() -> NeuroFuzzyNetwork:
    """Step rules for a task's loss to train, which fire everywhere and start within 2% of v = 1.

    The shipped ones would not do, since on most matrices only their frozen rule fires.
    """
    names, count = ("lower_size", "upper_size", "lower_sum", "upper_sum", "pivot", "row_sum", "magnitude"), 8
    with torch.random.fork_rng(devices=[]), torch.no_grad(), torch.device("cpu"):
        network = NeuroFuzzyNetwork(names, count, output="weight", link="exp")
        network.set_terms({name: WEIGHT_TERMS[name] for name in names})
        low, high = torch.tensor([list(WEIGHT_TERMS[name].values()) for name in names]).aminmax(dim=1)
        network.m.copy_(low + (high - low) * torch.quasirandom.SobolEngine(len(names)).draw(count + 1)[1:])
        network.sigma.copy_(high - low)
        network.c.copy_(
            torch.linspace(-0.02, 0.02, count)
        )  # if all were alike, m and σ would get no gradient
    return network
