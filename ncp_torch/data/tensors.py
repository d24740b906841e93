"""Reading named arrays: an NPZ file, or a mapping of tensors."""

from __future__ import annotations

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ncp_torch.arrays import Floats, Ints
from ncp_torch.data.sheet import Columns, Sheet, positions
from ncp_torch.errors import LogFileError


def read_npz(path: Path, columns: Columns) -> Sheet:
    try:
        with open(path, "rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is no whole zip archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return read_arrays(archive, columns, str(path))
    except LogFileError:
        raise
    except (ValueError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise LogFileError(
            f"{path} cannot be read as NPZ: {error}. Save plain arrays with numpy.savez; objects are never unpickled."
        ) from error


def read_arrays(named: Any, columns: Columns, source: str) -> Sheet:
    """Arrays have a row per sample. Three axes, or two for time, make the first axis the trajectory."""
    keys = list(named.keys())
    found = positions(columns.names, [str(key) for key in keys], source)
    arrays = {name: _as_array(named[keys[at]], name, source) for name, at in zip(columns.names, found, strict=True)}
    numbers = {name: _as_numbers(arrays[name], name, source) for name in columns.numeric}
    time, first = numbers[columns.time], numbers[columns.states[0]]
    time = time[:, 0] if time.shape == (len(first), 1) and first.ndim < 3 else time
    shape = first.shape[:2] if first.ndim == 3 or time.ndim == 2 else first.shape[:1]
    if not all(shape):
        raise LogFileError(f"{source} has no rows. Record some.")
    numbers[columns.time] = np.broadcast_to(time, shape) if time.shape == shape[-1:] else time
    blocks = {name: _block(values, shape, name, source, name in columns.inputs) for name, values in numbers.items()}
    if blocks[columns.time].shape[1] != 1:
        raise LogFileError(f"{source}: {columns.time!r} needs one time per row, got shape {time.shape}. Flatten it.")
    labels = {
        name: [name] if block.shape[1] == 1 else [f"{name}[{index}]" for index in range(block.shape[1])]
        for name, block in blocks.items()
    }
    flat = [label for name in columns.numeric for label in labels[name]]

    def place(row: int, column: int) -> str:
        at = f"row {row}" if len(shape) == 1 else "trajectory {}, row {}".format(*divmod(row, shape[1]))
        return f"{source}, {at} (from 0), column {flat[column]!r}"

    ids = _trajectories(arrays.get(columns.trajectory or ""), shape, source)
    names = (tuple(label for name in group for label in labels[name]) for group in (columns.states, columns.inputs))
    return Sheet(source, np.concatenate(list(blocks.values()), axis=1), ids, next(names), next(names), place)


def _as_array(value: Any, name: str, source: str) -> Any:
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        value = (value.double() if value.is_floating_point() else value).numpy()
    if isinstance(value, list | tuple) and len({np.shape(entry) for entry in value[:1000]}) > 1:
        raise LogFileError(f"{source}: the rows of {name!r} differ in length. Pass a list with a dict per trajectory.")
    return np.asarray(value)


def _as_numbers(array: Any, name: str, source: str) -> Floats:
    if array.dtype.kind in "Mm" and array.size:
        array = (array - array.flat[0]) / np.timedelta64(1, "s")
    if array.dtype.kind not in "fiub" or not array.ndim:
        raise LogFileError(
            f"{source}: {name!r} must hold real numbers, got {array.dtype} of shape {array.shape}. Convert it."
        )
    return array.astype(np.float64)


def _block(values: Floats, shape: tuple[int, ...], name: str, source: str, held: bool) -> Floats:
    """One row per sample. Held inputs may lack each trajectory's last row, which is never played."""
    block, axis = values[..., None] if values.ndim == len(shape) else values, len(shape) - 1
    if held and block.shape[:-1] == (*shape[:-1], shape[-1] - 1):
        block = np.insert(block, block.shape[axis], np.nan, axis=axis)
    if block.shape[:-1] != shape or not block.size:
        raise LogFileError(
            f"{source}: {name!r} must have shape {shape}, with or without a last axis of coordinates, got "
            f"{values.shape}. Give every array a row per sample."
        )
    return block.reshape(-1, block.shape[-1])


def _trajectories(labels: Any, shape: tuple[int, ...], source: str) -> Ints:
    if len(shape) == 2:
        constant = labels is not None and labels.shape == shape and (labels == labels[:, :1]).all()
        if labels is not None and labels.shape != shape[:1] and not constant:
            raise LogFileError(f"{source}: the first axis already tells trajectories apart. Leave out `trajectory`.")
        return np.repeat(np.arange(shape[0]), shape[1])
    if labels is None:
        return np.zeros(shape, np.int64)
    if labels.shape not in (shape, (*shape, 1)):
        raise LogFileError(f"{source}: trajectory ids must have shape {shape}, got {labels.shape}. Give one per row.")
    labels = labels.ravel()
    if (missing := labels != labels).any():
        raise LogFileError(f"{source}, row {missing.argmax()} (from 0): the trajectory id is missing. Fill it in.")
    return np.unique(labels.astype(str) if labels.dtype == object else labels, return_inverse=True)[1]
