# @package _global_
# N as text in equation.terms. The fields are those of equation=diffusion; data.initial sets others.
defaults:
  - override /labels: accurate
  - _self_
equation: {name: formula, horizon: 0.02}
data:
  initial: {kind: sine, modes: 6, decay: 1.8, mean: 0.30, deviation: 0.12}
  coefficient: {kind: bounded, basis: sine, ranges: [[0.6, 1.4]]}
