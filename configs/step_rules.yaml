# Reproduces the shipped step rules, nfnet/rules/step.json, from generated matrices.
# The rules are chosen on kinds of matrix that they are not trained on.
family:
  generate: general
  count: 30
  side: 32
  validation_count: 10
network:
  inputs: [imbalance, row_sum]
  first_order: false
  # Weights above 1 help where the sweep runs across a mesh in order, and the rows nearly sum to zero.
  prior:
    - IF anything THEN weight is 1 [frozen]
    - IF imbalance is very small AND row_sum is very small THEN weight is 1
    - IF imbalance is very small AND row_sum is small THEN weight is 1
training:
  optimizer: backpropagation
  eta_c: 0.3
  eta_m: 0  # the conditions stay as written
  eta_sigma: 0
  epochs: 8
  steps: 25
  caution: 4
