# Edge-preserving smoothing of an image.
family:
  generate: smoothing
  count: 10
  side: 48
  validation_side: 96  # larger, to favour rules that carry over to large grids
solver:
  assume: positive_definite
