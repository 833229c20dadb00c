# @package _global_
# Sizes for one dimension, where fine grids and large batches are cheap. equation.ndim=1 chooses it.
equation: {ndim: 1}
labels: {nodes: 129, truth_nodes: 257}
recipe:
  steps: 6000
  samples: 4096
  mix: [[65, 32], [129, 16]]
  trunk: 64
