# Diffusion through a medium whose conductivity varies over several decades.
family:
  generate: diffusion
  count: 10
  side: 48
  validation_side: 96  # larger, to favour rules that carry over to large grids
solver:
  assume: positive_definite
