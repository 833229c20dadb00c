# @package _global_
defaults: [fno, _self_]
model:
  name: frfno
