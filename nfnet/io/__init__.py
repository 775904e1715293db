"""Users' files in, results out."""

from nfnet.io.reading import read

__all__ = ["read"]
