# @package _global_
model:
  name: two_level
  width: ${recipe.network.width}
  hidden: ${recipe.network.hidden}
  depth: ${recipe.network.depth}
  sources: ${recipe.network.sources}
  gate: sigmoid
  trunk: ${recipe.trunk}
  units: 16
loss: {name: relative_l2}
optimizer: {name: soap, lr: 1.0e-2, final_lr: 1.0e-5, weight_decay: 0.0, warmup: 0.03, clip: 1.0}
labels:
  nodes: ${recipe.nodes}
# Its trunk costs the same on every grid, so it trains on the labels' own.
recipe:
  mix: [["${either:${labels.nodes},${recipe.nodes}}", 8]]
  network: {width: 24, hidden: 32, depth: 5, sources: 6}
