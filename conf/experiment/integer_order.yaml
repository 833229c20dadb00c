# @package _global_
# The order grid widened to the classical limit, and tested there.
data:
  alpha: [0.6, 1.0]
  s: [0.4, 1.0]
  test_alpha: [1.0, 1.0]
  test_s: [1.0, 1.0]
