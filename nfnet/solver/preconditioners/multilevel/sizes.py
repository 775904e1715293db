"""The sizes of the levels, and their table."""

from collections.abc import Sequence
from typing import NamedTuple


class LevelSize(NamedTuple):
    unknowns: int
    entries: int


def table_of_levels(sizes: Sequence[LevelSize]) -> str:
    """Return a line for each level, and the operator complexity: all levels' entries over the finest's."""
    lines = ["level   unknowns     entries   per row"]
    for depth, (unknowns, entries) in enumerate(sizes):
        lines.append(f"{depth:>5}{unknowns:>11,}{entries:>12,}{entries / unknowns:>10.1f}")
    complexity = sum(size.entries for size in sizes) / max(1, sizes[0].entries)
    lines.append(f"operator complexity {complexity:.2f}")
    return "\n".join(lines)
