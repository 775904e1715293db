# Reproduces the shipped step rules, nfnet/rules/step.json, from generated matrices.
# The rules are chosen on kinds of matrix that they are not trained on.
family:
  generate: general
  count: 40
  side: 32
  validation_count: 15
network:
  rules: 6
  inputs: [relaxed_pivot, pivot, lower_size, upper_sum, row_sum]
training:
  epochs: 10
  steps: 25
  learning_rate: 0.02
  caution: 4
