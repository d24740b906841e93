"""Hydra config groups, shipped as `ncp_torch.conf`."""
