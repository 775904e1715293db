"""The rules that come with the package."""

import copy
from functools import cache
from itertools import product
from pathlib import Path

import torch

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.conventions import WEIGHT_TERMS
from nfnet.torch_support import internals

RULES = Path(__file__).parent.parent / "rules"
_LEARNABLE_INPUTS = ("lower_size", "upper_size", "lower_sum", "upper_sum", "pivot", "row_sum", "magnitude")
# The learnable rules start at these Sobol points, given in sixteenths of each input's range. They are written
# out because torch's Sobol engine cannot start while the default dtype is half precision.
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
    """Load a file in `rules`. All callers share the result, so none may change it."""
    # Loaded within a torch.func transform, the rules would belong to it.
    with torch.inference_mode(False), torch.device("cpu"), internals.outside_transforms():
        network = NeuroFuzzyNetwork.load(RULES / f"{name}.json").to(device)
    for parameter in network.parameters():
        parameter.requires_grad = False  # A transform would refuse requires_grad_().
    return network


def shipped_copy(name: str) -> NeuroFuzzyNetwork:
    """Return a copy of shipped rules that may be changed and trained further."""
    return copy.deepcopy(shipped(name, torch.device("cpu"))).requires_grad_(True)


def learnable_rules() -> NeuroFuzzyNetwork:
    """Return step rules for a task's loss to train, which fire everywhere and start within 2% of v = 1.

    The shipped ones would not do, since on most matrices only their frozen rule fires.
    """
    names = _LEARNABLE_INPUTS
    count = len(_SOBOL)
    with torch.random.fork_rng(devices=[]), torch.no_grad(), torch.device("cpu"):
        network = NeuroFuzzyNetwork(names, count, output="weight", link="exp")
        network.set_terms({name: WEIGHT_TERMS[name] for name in names})
        spans = torch.tensor([list(WEIGHT_TERMS[name].values()) for name in names], dtype=torch.float32)
        low, high = spans.aminmax(dim=1)
        network.m.copy_(low + (high - low) * torch.tensor(_SOBOL, dtype=torch.float32) / 16)
        network.sigma.copy_(high - low)
        # If all conclusions were alike, m and σ would get no gradient.
        network.c.copy_(torch.linspace(-0.02, 0.02, count))
    return network


def learnable_iterate_rules() -> NeuroFuzzyNetwork:
    """Return rules to train under method="cgls". They start at v = 1 exactly, which is plain CGLS."""
    conditions = [f"estimate is {term}" for term in ("negative", "zero", "positive")]
    for name, size, time in product(("descent", "stride"), ("small", "large"), ("early", "late")):
        conditions.append(f"{name} is {size} AND progress is {time}")
    with torch.device("cpu"):
        return NeuroFuzzyNetwork.from_rules([f"IF {each} THEN weight is 1" for each in conditions])
