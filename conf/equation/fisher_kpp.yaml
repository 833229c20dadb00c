# @package _global_
defaults: [diffusion, _self_]
equation: {name: fisher_kpp, rho: 6.0}
