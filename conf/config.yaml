# Every key, with its type and default, is in ncp_torch/cli/schema.py.
defaults:
  - schema
  - _self_
  - system: null
  - experiment: null
  - launcher: null
  - override hydra/job_logging: none

progress: true

hydra:
  # A run writes its own config.yaml once its input is accepted, so a refused run changes no file.
  output_subdir: null
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}
  job:
    name: ncp-torch
  callbacks:
    summary:
      _target_: ncp_torch.cli.sweep.Summary
