# @package _global_
model:
  name: fno
  width: ${backbone.width}
  depth: ${backbone.depth}
  modes: ${backbone.modes}
  padding: ${backbone.padding}  # fixed or proportional
  padding_cells: 4
  padding_fraction: ${backbone.padding_fraction}
