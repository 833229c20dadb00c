# @package _global_
ablation: none
