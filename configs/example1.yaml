# The paper's Example 1: four equations in four unknowns, solved by x = (1, 2, 3, 0).
system:
  matrix:
    - [10, -2, -1, -1]
    - [-2, 10, -1, -1]
    - [-1, -1, 10, -2]
    - [-1, -1, -2, 10]
  rhs: [3, 15, 27, -9]
network:
  rules: 4
  inputs: [lower_sum, upper_sum, magnitude]
solver:
  preconditioner: diagonal  # the weights as the paper applies them
  tol: 1e-10
