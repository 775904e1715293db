"""The fuzzy-weighted Polak-Ribière method as a torch optimizer."""

from nfnet.optim.optimizer import FuzzyPolakRibiere
from nfnet.optim.reasons import StopReason

__all__ = ["FuzzyPolakRibiere", "StopReason"]
