# @package _global_
# The models of experiment=integer_order, tested on orders uniform in [0.9, 1].
defaults: [integer_order, _self_]
data:
  test_alpha: [0.9, 1.0]
  test_s: [0.9, 1.0]
