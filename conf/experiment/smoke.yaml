# @package _global_
# Seconds: shows that a model and an equation run together, and nothing more.
data: {order_grid: 2, fields: 4, samples: 8, batch_size: 4, validation_samples: 2, test_samples: 3}
labels:
  steps: [[17, 40], [65, 80]]
  nodes: null
  truth_nodes: null
  shock_s: 0.0
  checks: 1
trainer: {max_steps: 10}
evaluation: {grids: 2}
