"""What the optimizer keeps from one step to the next.

It is a dict of plain tensors and numbers, which a checkpoint can load without running code. Saved
checkpoints hold these keys, so they must keep their names. Each is absent until it has a value.

    reason            the name of the `StopReason`, once the optimizer has stopped
    x                 where the last step ended. If the parameters are elsewhere now, the rest is forgotten
    steepest          the largest norm of the gradient so far

    p, descent, gamma the last `Direction`
    alpha, decrease   the last step's length, and -alpha times the slope at its start
    steps             the number of steps since the last restart
    restart_alpha     the length of the first step after that restart
    weights           the step weights, which each restart renews

    restart_x, restart_descent   the point and the descent at the last restart
    pull, give, seen             Σ y² / sᵀy, Σ s² / sᵀy and the number of their terms; see `weights.note_step`

    unresolved, least, mark, stagnant   the steps in a row that the loss could not show; see `descent`

With `system=(A, b)` the keys are those of `linear_system`.
"""

from typing import Any

Memory = dict[str, Any]
