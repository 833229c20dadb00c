# @package _global_
# Grids for a periodic equation, which needs no padding.
data: {reference_nodes: 128}
labels: {nodes: 64, truth_nodes: 128}
resolution: {train: 16, evaluate: [16, 32, 64]}
backbone: {padding_fraction: 0.0}
recipe:
  mix: [[32, 8], [32, 8], [64, 2]]
  nodes: 64
