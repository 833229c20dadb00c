# @package _global_
# An ODE has one node, whatever the resolution. equation.ndim=0 chooses this. Its components start
# between 0.1 and 1; for others, give data.initial='{kind: uniform, ranges: [[0, 2], [1, 3]]}'.
equation: {ndim: 0, horizon: 1.0}
data: {initial: null, coefficient: null, s: [1.0, 1.0], samples: 2048}
labels: {shock_s: 0.0, checks: 0}
resolution: {evaluate: [17]}
backbone: {modes: 1}
recipe:
  samples: 2048
  mix: [[17, 64]]
