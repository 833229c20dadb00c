# @package _global_
# One model for every time up to the horizon, trained at T/5, …, T.
# With model=pino, sweep loss.residual_weight.
data: {snapshots: 5}
