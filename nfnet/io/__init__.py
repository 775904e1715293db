"""Users' files in, results out."""

from nfnet.io.reading import read
from nfnet.io.writing import write

__all__ = ["read", "write"]
