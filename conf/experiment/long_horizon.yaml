# @package _global_
# Four times the horizon, in one shot. Compare with evaluation.rollout=4 on a model of T = 0.015.
equation: {horizon: 0.06}
