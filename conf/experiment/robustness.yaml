# @package _global_
# The same budget, for sweeps over seeds, data volume, modes and rates.
defaults: [ablation, _self_]
