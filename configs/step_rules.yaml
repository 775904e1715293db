# Reproduces the shipped step rules, nfnet/rules/step.json, from generated matrices.
# The rules are chosen on kinds of matrix that they are not trained on.
family:
  generate: general
  count: 30
  side: 32
  validation_count: 10
network:
  inputs: [positive_size, row_sum, pivot, relaxed_pivot]
  # Beside positive couplings, weights that help for the first steps can double the length of a whole solve.
  # A large pivot marks a mesh: trees have smaller ones, and dense graphs, which need no help, larger ones.
  prior:
    - IF anything THEN weight is 1 [frozen]
    - IF positive_size is very small AND row_sum is very small AND pivot is large THEN weight is 1
    - IF positive_size is very small AND row_sum is small AND pivot is large THEN weight is 1
training:
  optimizer: backpropagation
  eta_c: 0.1
  eta_m: 0  # the conditions stay as written
  eta_sigma: 0
  epochs: 3
  steps: 25
  caution: 4
