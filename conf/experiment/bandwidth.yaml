# @package _global_
# For sweeps of model.modes against resolution.train.
resolution:
  evaluate: [17, 65, 129, 257]
