# Reproduces the optimizer's shipped rules, nfnet/rules/optimizer.json, from generated losses.
network:
  output: scale
family:
  count: 200
training:
  learning_rate: 0.02
