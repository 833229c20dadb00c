# @package _global_
ablation: diagonal_propagator
