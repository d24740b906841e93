"""The text of `--help`."""

from __future__ import annotations

import dataclasses
import inspect
import re

from ncp_torch.cli.schema import SETTING_KEYS
from ncp_torch.settings import Settings

_SYSTEM = """\
  experiment=NAME      a system with its region and settings (see `ncp-torch list`), or your own FILE.yaml
  system=NAME          a system alone, or your own FILE.yaml; system.params.KEY=VALUE changes a parameter
"""
_POLICY = "  policy=PATH          a policy file, or the folder of the run that wrote it\n"
_REGION = "  region.lower=[..] region.upper=[..], or region.level=R for a ball, or region.boxes=[{lower:..,upper:..}]\n"
_TERMS = """\
  rate=A               the exponential rate to prove
  horizon=T dt=H       the longest signal, and how long each of its knots is held
  epsilon=E            the half-width of the core, for all states or [for,each]
  norm=NAME            max, 1, 2, scaled, lqr or learned; or {order:2,weight:[..]}; or {state_cost:1,input_cost:1}
  measurement_error=M  a bound on the error of the state that is read at a switch
"""
_MODEL_TERMS = """\
  feedback=true        signals that read the state at every knot: larger regions, and convergence to the equilibrium
                       itself. The rate, horizon, dt and norm are then found, and epsilon and gains have no effect
  disturbance=W        a bound on w(t) in x' = f(x, u) + w
  gains=true           signals that depend on where in their cell they start
  keep_in.lower=[..] keep_in.upper=[..]   a box that the state never leaves; inf or null is no bound
  avoid=[{lower:[..],upper:[..]},..]      boxes that it never enters
  target.lower=[..] target.upper=[..]     a box about the equilibrium to reach and stay in
  constraint=FILE.py:g a torch function of the states, whose values stay at most 0
  cost=FILE.py:c       a torch function of the states and inputs: a running cost to keep low
  simulate.duration=T  how long the report simulates that cost; the default is past the settling time
  system.dt=H          the dynamics are a map: f gives the state H later
  system.parameters.lower=[..] system.parameters.upper=[..]   the box of the unknown constants p in f(x, u, p)
"""
_CONSTRAINT = (
    "  constraint=FILE.py:g the policy's constraint function, if it has one and the experiment does not name it\n"
)
_COST = "  cost=FILE.py:c       a running cost to keep low\n"
_LOGS = """\
  logs=PATH            a CSV, TSV or NPZ file, a folder of them, or [a,list]
  data.time=NAME data.trajectory=NAME data.states=[..] data.inputs=[..]   the columns
  data.time_unit=ms    the time column's unit: s, ms, us, ns, min, h or d
"""
_FOLDER = "  hydra.run.dir=DIR    where to write; the default is outputs/DATE/TIME\n"
_PLOTS = "  plots=false          draw no pictures\n"


def _settings() -> str:
    """From the docstring of `Settings`, so that each is described once."""
    described = dict(re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", inspect.getdoc(Settings) or "", re.MULTILINE))
    defaults = dataclasses.asdict(Settings()) | {"progress": True, "trainer": "{..}"}
    shown = {key: "null" if defaults[key] is None else str(defaults[key]).lower() for key in SETTING_KEYS}
    lines = (f"  {f'{key}={shown[key]}':<24} {' '.join(described.get(key, '').split())}\n" for key in SETTING_KEYS)
    return "\nSettings, with their defaults:\n" + "".join(lines)


#: Per command: what it does, an example, and its keys.
COMMANDS = {
    "synthesize": (
        "find a policy and prove it",
        "experiment=pendulum hydra.run.dir=out",
        _SYSTEM + _REGION + _TERMS + _MODEL_TERMS + _FOLDER + _PLOTS + _settings(),
    ),
    "verify": (
        "prove every claim of a saved policy again",
        "experiment=pendulum policy=out/policy.safetensors",
        _POLICY
        + _SYSTEM
        + _CONSTRAINT
        + _LOGS
        + "  require_full=true    fail too if the policy's coverage is partial\n",
    ),
    "simulate": (
        "run closed loops under a saved policy",
        "experiment=pendulum policy=out/policy.safetensors simulate.states=[[3,0],[-1,8]]",
        _POLICY
        + _SYSTEM
        + "  simulate.states=[[..],..]  the starts; without them, simulate.count=9 are spread over the certified set\n"
        + "  simulate.parameters=[..]   the plant's p, for all starts or for each; without it, each draws its own\n"
        + "  simulate.duration=T  the default is until the loops have settled\n"
        + _FOLDER
        + _PLOTS,
    ),
    "refine": (
        "split cells to raise their rates or, with feedback, to settle sooner",
        "experiment=pendulum policy=out/policy.safetensors hydra.run.dir=out2",
        _POLICY
        + _SYSTEM
        + _CONSTRAINT
        + _COST
        + "  refine.share=S       the slowest share of the cells to split; the default, 1, is all\n"
        + "  refine.seconds=N     keep going for the best rate that N seconds allow\n"
        + _FOLDER
        + _PLOTS
        + _settings(),
    ),
    "expand": (
        "grow a saved policy to a larger region, or by one cell of your own",
        "experiment=unicycle_expanded policy=out/policy.safetensors hydra.run.dir=out3",
        _POLICY
        + _SYSTEM
        + _REGION
        + _CONSTRAINT
        + _COST
        + "  cell.center=[..] cell.radius=[..] cell.signal=[[..],..]   add this cell in place of a search\n"
        + _FOLDER
        + _PLOTS
        + _settings(),
    ),
    "from-data": (
        "certify a policy from logged trajectories, or add logs to one",
        "logs=logs.csv data.time=t data.states=[theta,omega] data.inputs=[torque] lipschitz=1 rate=0.05 "
        "region.lower=[-1,-1] region.upper=[1,1]",
        _LOGS
        + "  lipschitz=L          the one-sided Lipschitz constant of the plant\n"
        + "  data.noise=N         a bound on the error of logged states\n"
        + "  data.speed=V         a bound on the speed, which extends the claim to all times\n"
        + "  system.equilibrium.state=[..] system.equilibrium.input=[..]\n"
        + "  system.periods={0:2*pi} system.inputs.lower=[..] system.inputs.upper=[..]\n"
        + _REGION
        + _TERMS.replace("scaled, lqr or learned", "or scaled").replace("; or {state_cost:1,input_cost:1}", "")
        + "  policy=PATH          add the logs to this policy, on its own terms\n"
        + _FOLDER
        + _PLOTS,
    ),
    "export": (
        "write a policy as one C99 file, and its cells as CSV",
        "policy=out/policy.safetensors hydra.run.dir=firmware",
        _POLICY
        + "  export.format=all    c, csv or all\n  export.name=ncp      the prefix of the C names\n"
        + "  export.dtype=float64 or float32, for a small processor; dtype= is short for it\n"
        + "  experiment=NAME      or system=NAME: float32 may need the model, to prove that its rounding is covered\n"
        + _FOLDER,
    ),
    "list": (
        "show the systems and experiments that are shipped",
        "",
        "  --all                also the experiments that stretch open-loop signals over very large regions\n",
    ),
    "gather": (
        "collect the runs of a sweep into a table and a CSV",
        "multirun/DATE/TIME",
        "  FOLDER...            every run below these is collected\n"
        "  --csv PATH           the default is results.csv in the first folder\n",
    ),
}


def overview() -> str:
    commands = "".join(f"  {name:<11} {summary}\n" for name, (summary, _, _) in COMMANDS.items())
    return (
        "usage: ncp-torch COMMAND [key=value ...]\n\nLook-up controllers with a proof of exponential convergence.\n\n"
        f"{commands}\nStart with: ncp-torch synthesize experiment=pendulum_swingup\n"
        "`ncp-torch COMMAND --help` shows a command's keys."
    )


def command_help(command: str) -> str:
    summary, example, keys = COMMANDS[command]
    text = f"ncp-torch {command}: {summary}\n\nExample: ncp-torch {command} {example}\n\n{keys}"
    if command in ("list", "gather"):
        return text.rstrip()
    return (
        f"{text}\nKeys are Hydra overrides. `--cfg job` prints the whole config. `-m key=a,b` runs a sweep,\n"
        "in parallel with launcher=joblib, submitit_local, submitit_slurm or ray."
    )
