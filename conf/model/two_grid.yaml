# @package _global_
# The two-level network, on the answer of two grids as its base field.
defaults:
  - two_level
  - _self_
model:
  name: two_grid
