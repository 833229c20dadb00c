# @package _global_
defaults: [/domain/torus, _self_]
equation: {name: navier_stokes_3d, horizon: 0.10}
data:
  initial: {kind: curl, modes: 5, decay: 1.8, deviation: 2.5}
  coefficient: {kind: constant, values: [0.15]}
  reference_nodes: 24
  alpha: [0.85, 1.0]
  s: [0.75, 1.0]
  order_grid: 2
  fields: 32
  samples: 96
  batch_size: 32
  validation_samples: 8
  test_samples: 8
labels:
  steps: [[12, 200], [16, 300], [24, 460]]
  nodes: 24
  truth_nodes: 48
  checks: 2
resolution: {train: 12, evaluate: [12, 16, 24]}
backbone: {width: 24, depth: 3, modes: 5}
recipe:
  steps: 1000
  samples: 96
  mix: [[12, 4], [12, 4], [24, 1]]
  nodes: 24
  trunk: 16
trainer:
  max_steps: 1500
