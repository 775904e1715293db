"""How many threads a piece of compiled work repays."""

import torch

_WORK_PER_THREAD = 500_000  # nonzeros times steps


def threads_for(work: int) -> int:
    """For a compiled cycle of this many nonzeros times steps."""
    return max(1, min(torch.get_num_threads(), work // _WORK_PER_THREAD))
