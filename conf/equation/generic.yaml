# @package _global_
# For data.file with no known equation. Its axes, channels and times come from the file.
equation: {name: generic, horizon: 1.0}
data: {alpha: [1.0, 1.0], s: [1.0, 1.0], nu: 1.0, batch_size: 8, augment: false}
backbone: {width: 32, depth: 4, modes: 8, padding: proportional, padding_fraction: 0.125}
loss: {name: relative_l2}
optimizer: {name: soap, lr: 5.0e-3, final_lr: 1.0e-5, weight_decay: 1.0e-2, warmup: 0.05, clip: 1.0}
trainer: {max_steps: 1000, validate_every: 100}
