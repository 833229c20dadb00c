# @package _global_
# The recommended recipe for fields of many kinds and scales, which made the shipped weights.
defaults: [accurate, _self_]
data:
  family: wide
  samples: ${recipe.wide.samples}
labels:
  tol: 2.0e-3
  checks: 8
trainer:
  max_steps: ${recipe.wide.steps}
  validate_every: 1000
  checkpoint_every: 1000
