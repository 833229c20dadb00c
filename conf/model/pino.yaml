# @package _global_
defaults: [fno, _self_]
model:
  name: pino
loss:
  residual_weight: 0.5
