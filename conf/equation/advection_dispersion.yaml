# @package _global_
defaults:
  - override /labels: accurate
  - _self_
equation: {name: advection_dispersion, horizon: 0.25, velocity: 1}
data:
  initial: {kind: sine, modes: 6, decay: 1.8, deviation: 0.5}
  coefficient: {kind: bounded, basis: sine, ranges: [[0.04, 0.1]]}
  s: [0.7, 1.0]
