# @package _global_
model:
  name: duhamel
  width: ${recipe.network.width}
  hidden: ${recipe.network.hidden}
  depth: ${recipe.network.depth}
  sources: ${recipe.network.sources}
  gate: sigmoid
loss: {name: relative_l2}
optimizer: {name: soap, lr: 1.2e-2, final_lr: 1.0e-5, weight_decay: 0.0, warmup: 0.03, clip: 1.0}
