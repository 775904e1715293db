# The paper's Example 2: three equations in three unknowns, solved by x = (1, -1, 1).
system:
  matrix:
    - [20, 1, -2]
    - [3, 20, -1]
    - [2, -3, 20]
  rhs: [17, -18, 25]
network:
  rules: 4
  inputs: [lower_sum, upper_sum, magnitude]
solver:
  preconditioner: diagonal  # the weights as the paper applies them
  tol: 1e-10
