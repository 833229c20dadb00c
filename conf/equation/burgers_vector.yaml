# @package _global_
equation: {name: burgers_vector, horizon: 0.05}
data:
  initial: {kind: sine, modes: 6, decay: 1.8, mean: 0.60, deviation: 0.18}
  coefficient: {kind: bounded, basis: sine, ranges: [[0.15, 0.35], [0.20, 0.40]]}
recipe:
  nodes: 81
  wide: {steps: 12000}
