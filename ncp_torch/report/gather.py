"""The runs below a folder, one row each. Failed and unfinished jobs get a row too."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ncp_torch.errors import MissingFileError
from ncp_torch.files import user_path
from ncp_torch.report.tables import Row
from ncp_torch.run_folder import EARLIER_NAME

REPORT_NAME, JOB_NAME = "report.json", "job.json"
FIGURES = ("cells", "coverage", "rate", "gain", "offset", "settling_time", "seconds")
FURTHER_FIGURES = ("mean_rate_by_cell", "mean_rate_by_volume", "megabytes")
#: Columns only where some run has a cost.
COST_FIGURES = ("mean_cost", "cost_duration")


def gather(folders: Sequence[Path], sweep: str | None = None) -> list[Row]:
    """`sweep` keeps only the jobs of that launch, for a folder that has been used before."""
    rows = []
    for root in (user_path(folder) for folder in folders):
        runs = {file.parent for name in (REPORT_NAME, JOB_NAME) for file in root.rglob(name)}
        # A run that has set a report aside, and has none of its own yet.
        runs |= {file.parents[2] for file in root.rglob(f"{EARLIER_NAME}/*/{REPORT_NAME}")}
        runs = {run for run in runs if EARLIER_NAME not in run.relative_to(root).parts}
        if not runs:
            raise MissingFileError(f"There is no run below {root}. Name the folder that a sweep printed.")
        for run in sorted(runs, key=_in_number_order):
            job = _read(run / JOB_NAME)
            if sweep is None or job.get("sweep") == sweep:
                label = run.relative_to(root) if len(folders) == 1 and run != root else run
                rows.append({"run": str(label)} | _row(run, job))
    return rows


def columns(rows: Sequence[Row], figures: Sequence[str] = FIGURES) -> list[str]:
    """The overrides that differ between the rows come before the figures."""
    fixed = ("run", "system", "status", "message", *FIGURES, *FURTHER_FIGURES, *COST_FIGURES)
    keys = dict.fromkeys(key for row in rows for key in row if key not in fixed)
    varying = [key for key in keys if len({str(row.get(key)) for row in rows}) > 1]
    costs = [key for key in COST_FIGURES if any(key in row for row in rows)]
    return ["run", "system", *varying, "status", *figures, *costs, "message"]


def _row(run: Path, job: dict[str, Any]) -> Row:
    report = _read(run / REPORT_NAME)
    # Of two launches that used the folder, the later counts.
    if job and report and report.get("sweep") != job.get("sweep"):
        later = (run / REPORT_NAME).stat().st_mtime > (run / JOB_NAME).stat().st_mtime
        report, job = (report, {}) if later else ({}, job)
    row: Row = {"system": report.get("system", job.get("system"))}
    for override in map(str, report.get("overrides") or job.get("overrides") or []):
        key, _, value = override.lstrip("+").partition("=")
        if key != "system":
            row[key] = value
    row |= {key: report[key] for key in (*FIGURES, *FURTHER_FIGURES, *COST_FIGURES) if key in report}
    if job.get("error"):
        return row | {"status": "failed", "message": job["error"]}
    if "coverage" in report:
        return row | {"status": "full" if report["coverage"] == 1 else "partial", "message": report.get("shortfall")}
    if job:
        return row | {"status": "done" if job.get("finished") else "unfinished"}
    if not (run / REPORT_NAME).exists():
        return row | {"status": "unfinished"}
    return row | {"status": "unreadable", "message": f"{run / REPORT_NAME} is not the report of a run."}


def _read(path: Path) -> dict[str, Any]:
    try:
        fields = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return fields if isinstance(fields, dict) else {}


def _in_number_order(path: Path) -> list[str]:
    return [part.zfill(12) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]
