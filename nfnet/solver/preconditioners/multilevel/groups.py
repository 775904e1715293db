"""The groups of one level, and their reuse for the next matrix with the same pattern."""

from typing import Any, NamedTuple

import numpy as np

from nfnet.kernels.arrays import Spans

#: About so many entries are compared to tell whether a matrix is like the last one.
_SAMPLED_ENTRIES = 1024
#: Groups are found afresh once the logarithms of those entries have changed with this standard deviation,
#: since other links may then be the strong ones.
_MOST_CHANGE = 0.2
#: They are also found afresh once the steps have grown by this factor, which catches changes that the sample
#: does not show.
_MOST_GROWTH = 1.25
#: So many more are allowed, since a solve of very few steps may take one more by chance.
_SPARE_STEPS = 2


class Groups(NamedTuple):
    #: Each unknown's group, or -1 for none.
    labels: np.ndarray
    #: For each unknown, whether its group grew from it.
    seeds: np.ndarray
    #: The number of groups.
    number: int


def find_groups(matrix: Spans, sums: np.ndarray, live: np.ndarray) -> Groups:
    """Group the unknowns by `kernels.grouping.aggregate`, whose arguments these are."""
    from nfnet.kernels.grouping import SEED, aggregate

    labels = np.empty(len(live), np.int32)
    roles = np.zeros(len(live), np.uint8)
    number = aggregate(matrix, sums, live, labels, roles)
    return Groups(labels=labels, seeds=roles == SEED, number=number)


def reusable_groups(memo: dict[str, Any], values: np.ndarray) -> list[Groups]:
    """Return each level's groups from a form's `memo`, or none if the `values` have changed too much.

    The list is a copy, since the levels add to it and threads may share the memo.
    """
    stride = max(1, len(values) // _SAMPLED_ENTRIES) | 1  # An even one misses one entry of each pair.
    sample = np.log(abs(values[::stride]) + 1e-300)  # A stored zero must not give an infinity.
    is_alike = "sample" in memo and np.std(sample - memo["sample"]) < _MOST_CHANGE
    if not is_alike:
        memo.pop("steps", None)
        memo.update(sample=sample, groups=[])
    return list(memo["groups"])


def note_steps(memo: dict[str, Any], steps: int) -> None:
    """Have the next matrix grouped afresh if a solve took many more steps than these groups' first."""
    first_steps = memo.setdefault("steps", steps)
    if steps > _MOST_GROWTH * first_steps + _SPARE_STEPS:
        memo.pop("sample", None)
