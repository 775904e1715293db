# Reproduces the shipped trust rules, nfnet/rules/trust.json, from generated problems.
network:
  output: trust
