import sys, hydra
from hydra.core.hydra_config import HydraConfig
from pathlib import Path
from ncp_torch.cli import schema
from ncp_torch.cli.composition import plain
from ncp_torch.cli.experiment import experiment_from
from ncp_torch.cli.user_files import with_user_files
from ncp_torch.errors import NcpError


def _synthesize(composed):
    hydra_config = HydraConfig.get()
    experiment = experiment_from(plain(composed, hydra_config.overrides.task))
    from ncp_torch.synthesis.api import run_synthesis

    folder = Path(hydra_config.runtime.output_dir)
    run = run_synthesis(experiment.system, experiment.region, **experiment.options, output=folder)
    run.policy.save(folder / "policy.safetensors")
    print(len(run.policy), "cells", f"{run.seconds:.1f} s", run.policy.certificate, run.shortfall, folder)


def main():
    schema.register()
    sys.argv[1:] = with_user_files(sys.argv[2:])
    hydra.main(f"pkg://{schema.CONFIG_MODULE}", "config", "1.3")(_synthesize)()
