"""The rules that come with the package."""

import copy
from functools import cache
from pathlib import Path

import torch

from nfnet.fuzzy import NeuroFuzzyNetwork

RULES = Path(__file__).parent.parent / "rules"


@cache
def shipped(name: str, device: torch.device) -> NeuroFuzzyNetwork:
    """The "step" or "trust" rules, shared by all callers and so not to be changed."""
    # Building a network draws random numbers, and the first solve must not differ from the second in that.
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.device("cpu"):
        return NeuroFuzzyNetwork.load(RULES / f"{name}.json").to(device).requires_grad_(False)


def shipped_copy(name: str) -> NeuroFuzzyNetwork:
    """The same rules, to train on from."""
    return copy.deepcopy(shipped(name, torch.device("cpu"))).requires_grad_(True)
