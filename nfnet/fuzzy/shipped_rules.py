"""The rules that come with the package."""

import copy
from functools import cache
from pathlib import Path

import torch

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.conventions import WEIGHT_TERMS
from nfnet.torch_support import internals

RULES = Path(__file__).parent.parent / "rules"
# Sobol points in sixteenths. torch's engine cannot start under a half default dtype.
_SOBOL = [
    [8, 8, 8, 8, 8, 8, 8],
    [12, 4, 4, 4, 12, 12, 4],
    [4, 12, 12, 12, 4, 4, 12],
    [6, 6, 10, 14, 6, 2, 6],
    [14, 14, 2, 6, 14, 10, 14],
    [10, 2, 14, 10, 10, 14, 2],
    [2, 10, 6, 2, 2, 6, 10],
    [3, 5, 15, 7, 9, 5, 7],
]


@cache
def shipped(name: str, device: torch.device) -> NeuroFuzzyNetwork:
    """A file in `rules`, shared by all callers and so not to be changed."""
    # Loaded within a torch.func transform, the rules would belong to it.
    with torch.inference_mode(False), torch.device("cpu"), internals.outside_transforms():
        network = NeuroFuzzyNetwork.load(RULES / f"{name}.json").to(device)
    for parameter in network.parameters():
        parameter.requires_grad = False  # a transform would refuse requires_grad_()
    return network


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
        spans = torch.tensor([list(WEIGHT_TERMS[name].values()) for name in names], dtype=torch.float32)
        low, high = spans.aminmax(dim=1)
        network.m.copy_(low + (high - low) * torch.tensor(_SOBOL, dtype=torch.float32) / 16)
        network.sigma.copy_(high - low)
        # If all were alike, m and σ would get no gradient.
        network.c.copy_(torch.linspace(-0.02, 0.02, count))
    return network


def learnable_iterate_rules() -> NeuroFuzzyNetwork:
    """The same for method="cgls". They start at v = 1 exactly, and so with the plain iterates."""
    conditions = [
        *(f"estimate is {term}" for term in ("negative", "zero", "positive")),
        *(
            f"{name} is {size} AND progress is {time}"
            for name in ("descent", "stride")
            for size in ("small", "large")
            for time in ("early", "late")
        ),
    ]
    with torch.device("cpu"):
        return NeuroFuzzyNetwork.from_rules([f"IF {each} THEN weight is 1" for each in conditions])
