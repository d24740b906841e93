# @package _global_
# A Ray instance of its own on this machine, with no dashboard, no usage statistics and no contact with other hosts.
defaults:
  - override /hydra/launcher: ray

hydra:
  callbacks:
    offline_ray:
      _target_: ncp_torch.cli.launchers.OfflineRay
  launcher:
    ray:
      init:
        address: local
        include_dashboard: false
        # Ray would ask Google Cloud's metadata server about any TPU that it finds.
        resources: {TPU: 0}
      remote:
        num_cpus: 1
        max_retries: 0
