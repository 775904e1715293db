"""Layers that were pickled by release 0.1 look for their caches here."""

from nfnet.solver.runner.cache import Cache

__all__ = ["Cache"]
