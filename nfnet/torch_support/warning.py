"""Warnings that point at the user's own code."""

import sys
import warnings
from pathlib import Path

import torch


def warn_user(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the nearest line outside nfnet and torch."""
    torch_folder = Path(torch.__file__).parent
    nfnet_folder = Path(__file__).parents[1]
    inside = (f"{torch_folder.as_posix()}/", f"{nfnet_folder.as_posix()}/")
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and Path(frame.f_code.co_filename).as_posix().startswith(inside):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
