# @package _global_
# One Slurm array job. Add your site's settings, as in hydra.launcher.partition=short.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    cpus_per_task: 2
    mem_gb: 8
    timeout_min: 60
    array_parallelism: 64
