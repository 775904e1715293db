"""The words that the step kernels and their callers share. Importing this does not load Numba."""

# Rows of a kernel's `state`. LEAST is the least Σ metric |g|² so far.
BETA, TARGET, DROP, GROWTH, LEAST, STOP, STEPS = range(7)

# Why a vector stopped; 0 while it runs, or when the steps ran out.
REACHED = 1.0  # Σ metric |g|² fell to TARGET, or the objective fell by DROP
GREW = 2.0  # Σ metric |g|² rose GROWTH times above its least, as it does when N x = g has no solution
NO_CURVATURE = 3.0  # pᴴNp was not positive
IDLE = 4.0  # the caller did not ask for it

BATCH_STEPS = 4  # the batch kernel leaves a member that needs more to a safer method
