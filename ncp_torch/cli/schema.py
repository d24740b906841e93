"""Every config key, with its type and default. Imports nothing heavy, so that a mistake is reported at once."""

from __future__ import annotations

import dataclasses
import math
import typing
from dataclasses import dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from ncp_torch.settings import Settings

CONFIG_MODULE = "ncp_torch.conf"


@dataclass
class BoxConfig:
    lower: Any = None
    upper: Any = None


@dataclass
class RegionConfig(BoxConfig):
    """One of: `lower` and `upper`; the `level` of a ball of the norm; a list of `boxes`."""

    level: float | None = None
    boxes: Any = None


@dataclass
class EquilibriumConfig:
    state: Any = None
    input: Any = None


@dataclass
class SystemConfig:
    """The arguments of `ncp.System`. `dynamics` is `package.module.name` or `file.py:name`."""

    name: str | None = None
    description: str = ""
    dynamics: str | None = None
    params: dict[str, Any] = field(default_factory=dict)
    state_dim: int | None = None
    inputs: BoxConfig = field(default_factory=BoxConfig)
    equilibrium: EquilibriumConfig = field(default_factory=EquilibriumConfig)
    periods: Any = None
    dt: float | None = None
    parameters: BoxConfig = field(default_factory=BoxConfig)
    state_names: list[str] | None = None
    input_names: list[str] | None = None
    region: RegionConfig = field(default_factory=RegionConfig)


#: A file may hold these outside `system`. There, `dt` is the length of a knot.
SYSTEM_KEYS = [key.name for key in dataclasses.fields(SystemConfig) if key.name != "dt"]
BOX_KEYS, FUNCTION_KEYS = ("keep_in", "avoid", "target"), ("constraint", "cost")


@dataclass
class RefineConfig:
    share: float = 1.0
    seconds: float | None = None


@dataclass
class CellConfig:
    """One triple for `expand` to add, in place of a search."""

    center: Any = None
    radius: Any = None
    signal: Any = None


@dataclass
class SimulateConfig:
    """Without `states`, `count` starts are spread over the certified set."""

    states: Any = None
    parameters: Any = None
    count: int = 9
    duration: float | None = None


@dataclass
class DataConfig:
    """The columns of the logs, and what is known about them."""

    time: str | None = None
    time_unit: Any = None
    trajectory: str | None = None
    states: Any = None
    inputs: Any = None
    noise: Any = None
    speed: Any = None


@dataclass
class ExportConfig:
    format: str = "all"
    name: str = "ncp"
    dtype: str = "float64"


#: The fields of `Settings` that are config keys. The run folder is Hydra's to choose.
SETTING_KEYS = tuple(setting.name for setting in dataclasses.fields(Settings) if setting.name != "output")

_SettingsConfig: Any = dataclasses.make_dataclass(
    "_SettingsConfig",
    [
        (name, kind, getattr(Settings(), name))
        for name, kind in typing.get_type_hints(Settings).items()
        if name in SETTING_KEYS and name != "trainer"
    ],
)


@dataclass
class Config(_SettingsConfig):
    """`norm` is a name, `{order, weight}`, or `{state_cost, input_cost}` for an LQR norm."""

    system: SystemConfig = field(default_factory=SystemConfig)
    region: RegionConfig = field(default_factory=RegionConfig)
    rate: float | None = None
    horizon: float | None = None
    epsilon: Any = None
    norm: Any = None
    dt: float | None = None
    gains: bool = False
    feedback: bool = False
    disturbance: Any = None
    measurement_error: Any = None
    keep_in: BoxConfig = field(default_factory=BoxConfig)
    avoid: Any = None
    constraint: str | None = None
    target: BoxConfig = field(default_factory=BoxConfig)
    cost: str | None = None
    trainer: dict[str, Any] = field(
        default_factory=lambda: {"accelerator": "cpu", "devices": 1, "strategy": "auto", "num_nodes": 1}
    )
    plots: bool = True
    policy: str | None = None
    logs: Any = None
    refine: RefineConfig = field(default_factory=RefineConfig)
    cell: CellConfig = field(default_factory=CellConfig)
    simulate: SimulateConfig = field(default_factory=SimulateConfig)
    data: DataConfig = field(default_factory=DataConfig)
    export: ExportConfig = field(default_factory=ExportConfig)


def register() -> None:
    """Make the schema and the `${pi:N}` resolver known to Hydra."""
    OmegaConf.register_new_resolver("pi", lambda times=1: float(times) * math.pi, replace=True)
    ConfigStore.instance().store(name="schema", node=Config)
