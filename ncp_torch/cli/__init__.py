"""The `ncp-torch` command: Hydra config in, one library call, messages out."""

from ncp_torch.cli.app import main
from ncp_torch.cli.experiment import Experiment, load_experiment, load_system

__all__ = ["Experiment", "load_experiment", "load_system", "main"]
