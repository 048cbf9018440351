"""The file of a ``Preparations``: a NumPy ``.npz`` archive, whose entries carry checksums."""

import os
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.spheres import MAX_DENSE_WIRES
from .compiled import GATE_DTYPE, NAMES, CompiledRow

FORMAT_VERSION = 1
_KIND = "blochn_pl.Preparations"


def write_rows(
    path: str | os.PathLike[str], rows: Sequence[CompiledRow], n_wires: int, **more: Any
) -> None:
    """Write beside the file and then rename, so that a failure leaves any earlier one whole."""
    gates = np.concatenate([np.empty(0, GATE_DTYPE), *(row.table for row in rows)])
    arrays = {
        "format": _KIND,
        "version": FORMAT_VERSION,
        "n_wires": n_wires,
        "lengths": np.array([len(row.table) for row in rows], dtype="<i8"),
        "fidelities": np.array([row.fidelity for row in rows], dtype="<f8"),
        **{field: gates[field] for field in GATE_DTYPE.names or ()},
        **more,
    }
    path = Path(path).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {path.parent}")
    unfinished = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with unfinished.open("wb") as file:
            np.savez_compressed(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def read_rows(path: str | os.PathLike[str]) -> tuple[list[CompiledRow], dict[str, np.ndarray]]:
    """Return the rows, and all that the file holds."""
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                stored = dict(archive)
            if stored["format"] != _KIND:
                raise ValueError("it holds something else")
            if (version := int(stored["version"])) <= FORMAT_VERSION:
                return _checked_rows(stored), stored
        except Exception as error:  # zipfile, zlib and NumPy each have their own
            raise ValueError(f"{path} is damaged, or is no Preparations file: {error!r}") from error
    raise ValueError(
        f"{path} has format version {version}, and this blochn_pl reads up to {FORMAT_VERSION}. "
        "Upgrade blochn_pl."
    )


def _checked_rows(stored: dict[str, np.ndarray]) -> list[CompiledRow]:
    n_wires, lengths, fidelities = int(stored["n_wires"]), stored["lengths"], stored["fidelities"]
    gates = np.empty(len(stored["kind"]), GATE_DTYPE)
    for field in GATE_DTYPE.names or ():
        gates[field] = stored[field].astype(GATE_DTYPE[field], casting="equiv")
    is_cnot = gates["kind"] == NAMES.index("CNOT")
    if not (
        1 <= n_wires <= MAX_DENSE_WIRES
        and lengths.sum() == len(gates)
        and (stored["batched"] or len(lengths) == 1)
        and np.all((lengths >= 0) & (fidelities >= 0) & (fidelities <= 1))
        and np.all((gates["kind"] < len(NAMES)) & np.isfinite(gates["angle"]))
        and np.all(np.maximum(gates["control"], gates["target"]) < n_wires)
        and np.all((gates["control"] != gates["target"]) == is_cnot)
    ):
        raise ValueError("its gates are not consistent")
    tables = np.split(gates, np.cumsum(lengths))[:-1]
    return [
        CompiledRow(table, n_wires, float(f)) for table, f in zip(tables, fidelities, strict=True)
    ]
