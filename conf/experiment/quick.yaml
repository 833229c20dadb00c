# @package _global_
# A short form of experiment=accurate: about three minutes on two cores, labels included.
defaults: [accurate, _self_]
data: {samples: 384, validation_samples: 16, test_samples: 16}
labels:
  truth_nodes: 129
  shock_s: 0.0
  checks: 4
trainer: {max_steps: 1500, validate_every: 250}
