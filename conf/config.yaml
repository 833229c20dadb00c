# Later groups override earlier ones, and the command line overrides all. Every key is
# described in docs/keys.md. The values here are those of the paper's supplement S3.5.
defaults:
  - _self_
  - trainer: default
  - logger: csv
  - callbacks: null
  - labels: paper
  - equation: burgers
  - dimension: null
  - model: frfno
  - resolution: published
  - ablation: none
  - experiment: null
  - search: null
  - override hydra/job_logging: none

seed: 0
plugin: null
checkpoint: null
tags: []
notes: null
callbacks: {}

paths:
  data: data
  outputs: outputs

equation:
  name: ???
  horizon: ???
  lengths: null
  diffusion: null
  coupling: null

data:
  initial: null
  coefficient: null
  reference_nodes: 129
  per_grid_scaling: false
  alpha: [0.7, 1.0]
  s: [0.5, 1.0]
  order_grid: 3
  fields: 64
  samples: 256
  snapshots: 1
  batch_size: 64
  augment: ${equal:${labels.kind},accurate}
  validation_samples: 24
  test_samples: 24
  test_on_order_grid: true
  test_alpha: null
  test_s: null
  file: null
  test_file: null
  keys: {u0: u0, u: u, nu: nu, alpha: alpha, s: s, extra: []}
  axes: null
  time: null
  nu: null
  resample: null
  holdout: 0.2
  family: published
  test_family: null
  wide:
    alpha: [0.5, 1.0]
    s: [0.35, 1.0]
    z: [0.05, 10.0]
    c: [0.03, 1.5]
    growth: [0.03, 1.5]
    peak: null
    positive: false
    published: 0.25

labels:
  steps: [[17, 400], [33, 800], [65, 1600]]
  nodes: 65
  truth_nodes: 129
  shock_s: 0.0
  checks: 8
  tol: 1.0e-3
  max_steps: 10000

resolution:
  train: 17
  evaluate: [17, 33, 65]
  mix: null

# What an equation suggests to the Fourier models, and to experiment=accurate.
backbone: {width: 32, depth: 4, modes: 7, padding: proportional, padding_fraction: 0.3125}
recipe:
  steps: 1200
  samples: 256
  mix: [[33, 8], [33, 8], [65, 2]]
  network: {width: 16, hidden: 24, depth: 4, sources: 4}
  nodes: 129
  trunk: 32
  wide: {steps: 8000, samples: 2400}

loss:
  name: mse
  residual_weight: 0.0

optimizer:
  name: adam
  lr: 1.5e-3
  final_lr: 5.0e-5
  weight_decay: 1.0e-5
  warmup: 0.0
  clip: null

trainer:
  max_steps: 3000
  num_nodes: 1
  precision: 32-true
  threads: null
  validate_every: 500
  checkpoint_every: 200

evaluation:
  split: test
  rollout: 0
  grids: null
  nodes: null

hydra:
  output_subdir: null
  job:
    name: frfno
    chdir: false
  run:
    dir: ${paths.outputs}/${now:%Y-%m-%d_%H-%M-%S}_${token:}
  sweep:
    dir: ${paths.outputs}/${now:%Y-%m-%d_%H-%M-%S}_${token:}_sweep
    subdir: ${hydra.job.num}
  help:
    header: |
      frfno train [-m] [key=value ...]
      Also: resume=RUN continues a run, and checkpoint=RUN_OR_FILE fine-tunes one.
