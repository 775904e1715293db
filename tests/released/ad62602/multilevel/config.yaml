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
  side: 20
  validation_count: null
  validation_side: 20
network:
  output: weight
  rules: null
  inputs: null
  first_order: null
  start: null
  prior: ['IF part is link AND level is fine AND strength is strong AND far_seed is
      yes THEN gain is 1 WITH slopes share -0.001, excess -0.001, far_seed -0.001',
    'IF part is link AND level is fine AND strength is strong AND far_seed is no THEN
      gain is 1 WITH slopes share -0.001, excess -0.001, far_seed -0.001', 'IF part
      is link AND level is fine AND share is low AND far_share is high THEN gain is
      1 WITH slopes share -0.001, excess -0.001, far_seed -0.001', 'IF part is link
      AND level is fine AND strength is reversed AND dominance is low THEN gain is
      1 WITH slopes share -0.001, excess -0.001, far_seed -0.001', 'IF part is link
      AND level is fine AND strength is weak AND far_strength is weak THEN gain is
      1 WITH slopes share -0.001, excess -0.001, far_seed -0.001', 'IF part is link
      AND level is coarse AND strength is strong AND share is medium THEN gain is
      1 WITH slopes share -0.001, excess -0.001, far_seed -0.001', 'IF part is link
      AND level is coarse AND strength is weak AND far_share is medium THEN gain is
      1 WITH slopes share -0.001, excess -0.001, far_seed -0.001', 'IF part is link
      AND level is coarse AND strength is reversed AND dominance is low THEN gain
      is 1 WITH slopes share -0.001, excess -0.001, far_seed -0.001', 'IF part is
      own AND excess is none AND level is fine THEN gain is 1 WITH slopes seed -0.001,
      excess -0.001', 'IF part is own AND excess is some AND share is medium THEN
      gain is 1 WITH slopes seed -0.001, excess -0.001', 'IF part is own AND level
      is coarse AND dominance is low THEN gain is 1 WITH slopes seed -0.001, excess
      -0.001', 'IF part is first AND level is fine AND dominance is even AND peak
      is medium THEN gain is 1 WITH slopes seed -0.001, excess -0.001', 'IF part is
      first AND level is fine AND dominance is low THEN gain is 1 WITH slopes seed
      -0.001, excess -0.001', 'IF part is first AND level is coarse AND dominance
      is even THEN gain is 1 WITH slopes seed -0.001, excess -0.001', 'IF part is
      first AND level is coarse AND dominance is low THEN gain is 1 WITH slopes seed
      -0.001, excess -0.001', 'IF part is second AND level is fine AND dominance is
      even AND share is high THEN gain is 1 WITH slopes seed -0.001, excess -0.001,
      peak -0.001', 'IF part is second AND level is fine AND dominance is even AND
      share is low THEN gain is 1 WITH slopes seed -0.001, excess -0.001, peak -0.001',
    'IF part is second AND level is fine AND dominance is low AND seed is no THEN
      gain is 1 WITH slopes seed -0.001, excess -0.001, peak -0.001', 'IF part is
      second AND level is coarse AND dominance is even AND peak is medium THEN gain
      is 1 WITH slopes seed -0.001, excess -0.001, peak -0.001', 'IF part is second
      AND level is coarse AND dominance is low AND share is medium THEN gain is 1
      WITH slopes seed -0.001, excess -0.001, peak -0.001']
  frozen: null
training:
  optimizer: adam
  eta_c: 0.3
  eta_m: 0.1
  eta_sigma: 0.1
  learning_rate: 0.05
  epochs: 1
  steps: 8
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
  preconditioner: multilevel
  assume: positive_definite
  tol: null
  max_iter: null
