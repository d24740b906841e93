# @package _global_
# Tries a Slurm sweep out on this machine. Jobs wait for a free core, and the wait counts towards timeout_min.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    cpus_per_task: 1
    timeout_min: 1440
