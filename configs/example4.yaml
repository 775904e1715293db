# The paper's Example 4: five consistent equations in three unknowns, solved by x = (1, 2, 3).
system:
  matrix:
    - [1, 2, 3]
    - [3, 2, 1]
    - [1, 1, 1]
    - [2, 3, -1]
    - [1, 1, 0]
  rhs: [14, 10, 6, 5, 3]
network:
  rules: 4
  inputs: [lower_sum, upper_sum, magnitude]
solver:
  preconditioner: diagonal  # the weights as the paper applies them
  tol: 1e-10
