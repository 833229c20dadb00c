# @package _global_
defaults: [/domain/torus, _self_]
equation: {name: gray_scott, horizon: 50.0, feed: 0.03, kill: 0.055}
data:
  initial: {kind: bumps, count: 4, widths: [0.06, 0.15], background: [1.0, 0.0], heights: [-0.5, 0.25]}
  coefficient: {kind: bounded, basis: fourier, ranges: [[1.6e-4, 2.4e-4], [0.8e-4, 1.2e-4]]}
  alpha: [0.8, 1.0]
  s: [0.8, 1.0]
resolution: {train: 32, evaluate: [32, 64, 128]}
