"""Warnings that point at the user's own code."""

import sys
import warnings
from pathlib import Path

import torch


def warn_user(message: str, category: type[Warning]) -> None:
    """A warning that points at the nearest line outside nfnet and torch."""
    inside = tuple(str(Path(file).parent) + "/" for file in (torch.__file__, Path(__file__).parent))
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and Path(frame.f_code.co_filename).as_posix().startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
