"""The fuzzy-weighted Polak-Ribière method as a torch optimizer."""

from nfnet.optim.optimizer import FuzzyPolakRibiere, StopReason

__all__ = ["FuzzyPolakRibiere", "StopReason"]
