"""How a run is carried out, as opposed to what it proves. Imports nothing heavy, so Hydra can use it as a schema."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

#: What each method chooses, where the run's own settings say nothing.
METHODS = {
    "default": {"search": "gradient", "split": "axis", "certificate": "enclosure"},
    "paper": {"search": "mppi", "split": "thirds", "certificate": "lipschitz"},
}


@dataclass
class Settings:
    """Keywords that `synthesize`, `expand` and `refine` share.

    Attributes:
        method: "default", or "paper" for the method as published. It fills in the next three.
        search: "gradient" (backprop through torchdiffeq) or "mppi" (sampling).
        split: "axis" (the axes that are to blame) or "thirds" (equal-sided cells, 3^d pieces).
        certificate: "enclosure" (a proof) or "lipschitz" (the paper's Theorem 2).
        lipschitz: For that certificate, L itself, or how to get it: "sampled" or "interval".
        tube: For that certificate, the box that L holds on and that signals must stay in, as a multiple of the
            region. The default is the sampled reachable tube, up to 2.
        duration: Keep each cell's duration with the "best" rate, short of doubling a high peak, or its "longest".
        hops: The most signals in a chain. 1 makes every cell contract by itself.
        grow: Add cells outside a box region where signals have to land there.
        samples: Random signals tried per cell and round.
        iterations: Gradient steps per cell and round.
        restarts: Fresh starts that a stuck cell gets before it is split or set aside.
        batch_size: Cells searched at once by each process.
        seed: The same seed and settings give the same policy, unless the time budget ends the run.
        max_seconds: The time budget. When it is spent, what is certified so far is kept.
        max_cells: The budget of cells, certified and open together.
        require_full: Make partial coverage an error, not a warning.
        output: A folder for the checkpoint and TensorBoard events.
        resume: A checkpoint to continue from.
        checkpoint_seconds: The time between checkpoints.
        progress: Show a progress bar.
        trainer: Arguments for Lightning's Trainer, such as `devices`, `strategy` and `accelerator`.
    """

    method: str = "default"
    search: str | None = None
    split: str | None = None
    certificate: str | None = None
    lipschitz: Any = None
    tube: float | None = None
    duration: str = "best"
    hops: int = 64
    grow: bool = False
    samples: int = 16
    iterations: int = 6
    restarts: int = 2
    batch_size: int = 4096
    seed: int = 0
    max_seconds: float = 600.0
    max_cells: int = 500_000
    require_full: bool = False
    output: str | None = None
    resume: str | None = None
    checkpoint_seconds: float = 10.0
    progress: bool = False
    trainer: dict[str, Any] = field(default_factory=dict)
