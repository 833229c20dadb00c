# @package _global_
equation: {name: diffusion, horizon: 0.02}
data:
  initial: {kind: sine, modes: 6, decay: 1.8, mean: 0.30, deviation: 0.12}
  coefficient: {kind: bounded, basis: sine, ranges: [[0.6, 1.4]]}
recipe:
  wide: {steps: 5000}
