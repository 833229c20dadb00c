# @package _global_
equation: {name: burgers, horizon: 0.015, beta: 3.0}
data:
  initial: {kind: sine, modes: 8, decay: 1.0, deviation: 0.5}
  coefficient: {kind: lognormal, terms: 20, deviation: 0.35}
  per_grid_scaling: true
  alpha: [0.55, 0.95]
  s: [0.35, 0.78]
  order_grid: 9
  fields: 128
  samples: 2048
  validation_samples: 48
  test_samples: 48
  test_on_order_grid: false
labels:
  steps: [[17, 400], [65, 800], [129, 1600]]
  truth_nodes: 257
  shock_s: 0.5
resolution:
  evaluate: [17, 65, 129]
backbone: {width: 48, modes: 10, padding: fixed}
recipe:
  steps: 14000
  samples: 2048
  network: {width: 24, hidden: 40, depth: 5, sources: 8}
  wide: {steps: 24000, samples: 3840}
trainer:
  max_steps: 8000
