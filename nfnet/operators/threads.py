"""How many threads a piece of compiled work repays."""

import torch

#: A thread repays the cost of waking it only if it gets this much work, in nonzeros times steps.
_WORK_PER_THREAD = 500_000


def threads_for(work: int) -> int:
    """Return the number of threads for this many nonzeros times steps, within torch's limit on threads."""
    return max(1, min(torch.get_num_threads(), work // _WORK_PER_THREAD))
