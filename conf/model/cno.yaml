# @package _global_
model:
  name: cno
  size: ${resolution.train}
  width: 16
  blocks: 4
loss: {name: l1}
optimizer: {name: adamw, lr: 1.0e-3, weight_decay: 1.0e-8}
