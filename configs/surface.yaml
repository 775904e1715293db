# A smooth surface through 3% of a grid's points.
family:
  generate: surface
  count: 10
  side: 48
  validation_side: 96  # larger, to favour rules that carry over to large grids
solver:
  assume: positive_definite
