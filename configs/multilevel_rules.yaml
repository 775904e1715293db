# Reproduces the shipped multilevel rules, nfnet/rules/multilevel.json, from generated matrices.
# The rules are chosen on kinds of matrix that they are not trained on.
family:
  generate: meshes
  count: 21
  side: 48
  validation_count: 10
  validation_side: 160
solver:
  preconditioner: multilevel
training:
  epochs: 30
  patience: 30
  learning_rate: 0.04
  caution: 1
