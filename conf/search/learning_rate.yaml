# @package _global_
# Optuna looks for the rate with the least validation error. It needs the extra `optuna`.
defaults:
  - override /hydra/sweeper: optuna
hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 12
    n_jobs: 1
    sampler: {seed: 0, n_startup_trials: 5}
    params:
      optimizer.lr: tag(log, interval(1e-4, 1e-1))
