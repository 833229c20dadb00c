# @package _global_
defaults: [burgers_vector, _self_]
equation:
  name: coupled
  coupling: [[1.2, 0.8], [0.3, 0.6]]
data:
  coefficient: {ranges: [[0.8, 1.2]]}
recipe:
  wide: {steps: 8000}
