# @package _global_
defaults: [diffusion, _self_]
equation: {name: allen_cahn, rho: 4.0}
data:
  wide: {peak: [0.02, 1.2]}
