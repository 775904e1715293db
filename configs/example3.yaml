# The paper's Example 3: five equations in nine unknowns. The answer is the solution of least norm.
system:
  matrix:
    - [6, 2, 4, -9, -12, 2, -12, 0, 1]
    - [8, -10, 1, 8, -22, 0, -11, -11, 7]
    - [9, -7, -6, 6, 10, -10, 15, -13, -12]
    - [-10, 11, -6, -8, -5, -9, 1, -3, -5]
    - [2, -1, 4, -3, 3, -4, -12, 10, -3]
  rhs: [-12, -13, 9, 0, -6]
network:
  rules: 4
  inputs: [lower_sum, upper_sum, magnitude]
solver:
  preconditioner: diagonal  # the weights as the paper applies them
  tol: 1e-10
