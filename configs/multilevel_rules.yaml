# Reproduces the shipped multilevel rules, nfnet/rules/multilevel.json, from generated matrices.
# The rules are chosen on kinds of matrix that they are not trained on.
family:
  generate: meshes
  count: 40
  side: 48
  validation_count: 12
  validation_side: 160
solver:
  preconditioner: multilevel
training:
  epochs: 20
  patience: 20
  learning_rate: 0.04
  caution: 2
