"""The words that the step kernels and their callers share. Importing this does not load Numba."""

# Rows of a kernel's `state`.
BETA, TARGET, DROP, STOP, STEPS = range(5)

# Why a vector stopped; 0 while it runs, or when the steps ran out.
REACHED = 1.0  # Σ metric |g|² fell to TARGET, or the objective fell by DROP
GREW = 2.0  # Σ metric |g|² rose GROWTH times above its least, as it does when N x = g has no solution
FLAT = 3.0  # pᴴNp was not positive
IDLE = 4.0  # the caller did not ask for it

GROWTH = 1e8
