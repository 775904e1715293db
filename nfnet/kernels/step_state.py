"""What the kernels that take steps share with their callers. Importing this does not load Numba.

Such a kernel runs one segment for one right-hand side. It watches the size Σ metric |g|² of the descent g.
It reads its goal from the array `state`, and reports there. In the array `log` it writes two entries for each
step, ‖g‖² and the fall in the objective, so the length of `log` limits the steps.
"""

# The rows of `state`.
BETA = 0  # what the next direction takes from the last, such as β; 0 restarts the recurrence
TARGET = 1  # the size at which to stop
DROP = 2  # the total fall in the objective at which to stop
GROWTH = 3  # the factor by which the size may rise above its least
LEAST = 4  # the least size before this segment
STOP = 5  # why the kernel stopped: one of the values below, or 0 if the steps ran out
STEPS = 6  # how many steps it took

# The values of STOP.
REACHED = 1.0  # The size fell to TARGET, or the objective fell by DROP.
GREW = 2.0  # The size rose GROWTH times above its least, as it does when N x = g has no solution.
NO_CURVATURE = 3.0  # pᴴN p was not positive.
IDLE = 4.0  # The caller did not ask for steps on this right-hand side.

#: The steps of refinement in `kernels.batch`. A member that needs more is left to a safer method.
BATCH_STEPS = 4
