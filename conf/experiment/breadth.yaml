# @package _global_
# The paper's further equations: the defaults that each equation brings.
