# @package _global_
defaults: [/domain/torus, _self_]
equation: {name: navier_stokes_2d, horizon: 0.15}
data:
  initial: {kind: fourier, modes: 7, decay: 1.8, deviation: 1.2}
  coefficient: {kind: constant, values: [0.10, 0.15, 0.20]}
  s: [0.6, 1.0]
