# @package _global_
# A short form of experiment=accurate: two to three minutes on two cores, labels included.
defaults: [accurate, _self_]
data: {samples: 512, validation_samples: 16, test_samples: 16}
labels:
  truth_nodes: 129
  shock_s: 0.0
  checks: 4
  tol: 2.0e-3
trainer: {max_steps: 2000, validate_every: 250}
