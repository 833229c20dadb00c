# @package _global_
defaults: [/domain/torus, _self_]
equation: {name: burgers_periodic, horizon: 0.015, beta: 3.0}
data:
  augment: true  # the Fourier models overfit the 64 published fields without it
  initial: {kind: fourier, modes: 7, decay: 1.8, deviation: 0.22}
  coefficient: {kind: bounded, basis: fourier, ranges: [[0.6, 1.4]]}
# At s = 1 the field all but decays, and the squared error would neglect those samples.
loss: {name: relative_l2}
recipe: {nodes: 96}
