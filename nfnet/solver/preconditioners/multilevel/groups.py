"""The groups of one level."""

from typing import NamedTuple

import numpy as np


class Groups(NamedTuple):
    #: Each unknown's group, or -1.
    labels: np.ndarray
    #: Whether the group grew from it.
    seeds: np.ndarray
    number: int


def find_groups(matrix: tuple[np.ndarray, ...], sums: np.ndarray, live: np.ndarray) -> Groups:
    """The arguments are those of `kernels.grouping.aggregate`."""
    from nfnet.kernels.grouping import SEED, aggregate

    labels, roles = np.empty(len(live), np.int32), np.zeros(len(live), np.uint8)
    count = aggregate(matrix, sums, live, labels, roles)
    return Groups(labels, roles == SEED, count)
