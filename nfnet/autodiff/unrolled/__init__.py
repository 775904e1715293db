"""A fixed number of steps, which autograd differentiates one by one."""
