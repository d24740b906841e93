# @package _global_
# One job per core of this machine. With fewer, as in hydra.launcher.n_jobs=4, each job gets more threads.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: -1
    batch_size: 1
