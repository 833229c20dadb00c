# @package _global_
# The recommended recipe for one distribution of fields.
defaults:
  - override /model: two_level
  - override /labels: accurate
  - _self_
data:
  samples: ${recipe.samples}
  batch_size: 4  # for data.file; resolution.mix sets the sizes otherwise
resolution:
  mix: ${recipe.mix}
trainer:
  max_steps: ${recipe.steps}
