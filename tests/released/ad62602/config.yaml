version: 1
name: diffusion
logs: null
seed: 0
resume: null
system:
  matrix: null
  rhs: null
  target: null
  columns: null
  intercept: false
  exclude: null
  categorical: null
  drop_missing: null
  variable: null
  sheet: null
  header: null
  skip_rows: null
  delimiter: null
  decimal: null
  encoding: null
  max_bytes: null
family:
  folder: null
  generate: diffusion
  count: 2
  side: 8
  validation_count: null
  validation_side: 8
network:
  output: weight
  rules: 6
  inputs: [lower_sum, upper_sum, row_sum, pivot, relaxed_pivot]
  first_order: true
  start: null
  prior: null
  frozen: null
training:
  optimizer: adam
  eta_c: 0.3
  eta_m: 0.1
  eta_sigma: 0.1
  learning_rate: 0.05
  epochs: 1
  steps: 30
  patience: 5
  caution: 0.0
  processes: 1
  timeout: 300.0
trust:
  batches: null
  batch_size: null
  epochs: null
  learning_rate: null
solver:
  preconditioner: sweep
  assume: positive_definite
  tol: null
  max_iter: null
