"""The five-layer neuro-fuzzy network and its rules. Nothing here knows of linear systems."""

from nfnet.fuzzy.network import NeuroFuzzyNetwork

__all__ = ["NeuroFuzzyNetwork"]
