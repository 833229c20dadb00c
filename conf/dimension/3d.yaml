# @package _global_
# Sizes that fit in three dimensions. equation.ndim=3 chooses it.
equation: {ndim: 3}
data: {reference_nodes: 33, order_grid: 2, fields: 32, samples: 96, batch_size: 8, validation_samples: 8, test_samples: 8}
labels: {nodes: 33, truth_nodes: 33, shock_s: 0.0, checks: 2}
resolution: {train: 17, evaluate: [17, 33]}
backbone: {width: 24, depth: 3, modes: 5}
recipe:
  steps: 1000
  samples: 96
  mix: [[17, 4], [17, 4], [33, 1]]
  nodes: 33
  trunk: 16
trainer: {max_steps: 1500}
