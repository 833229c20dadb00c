# @package _global_
defaults: [/domain/torus, _self_]
plugin: traffic.py
equation: {name: traffic, horizon: 0.1, speed: 1.0}
data:
  initial: {kind: fourier, modes: 5, decay: 1.0, mean: 0.4, deviation: 0.15}
  coefficient: {kind: bounded, basis: fourier, ranges: [[0.05, 0.15]]}
resolution: {train: 32, evaluate: [32, 64, 128]}
