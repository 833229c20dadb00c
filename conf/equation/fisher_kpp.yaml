# @package _global_
defaults: [diffusion, _self_]
equation: {name: fisher_kpp, rho: 6.0}
data:
  wide: {peak: [0.02, 1.1], positive: true}
