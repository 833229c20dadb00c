# @package _global_
ablation: no_neighbors
