"""Compiling a whole data set: in parallel, with progress, and without losing finished rows."""

import hashlib
import os
import time
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ...geometry.arrays import to_numpy
from ...geometry.checks import as_rows, pad, unit_rows
from ..budget import Budget, compile_row, naming_row
from .compiled import CompiledRow
from .preparations import Preparations
from .storage import read_rows, write_rows

_SECONDS_BETWEEN_SAVES = 10.0
# The finished rows of the latest run that was interrupted, by the digest of its work.
_interrupted: dict[str, dict[int, CompiledRow]] = {}


class _Run:
    """The rows that are finished, which a checkpoint file follows if there is one."""

    def __init__(self, states: np.ndarray, budget: Budget, checkpoint: Any) -> None:
        self.states, self._path = np.atleast_2d(states), checkpoint
        self.n_wires, self.batched = states.shape[-1].bit_length() - 1, states.ndim == 2
        description = repr((states.shape, states.dtype.name, tuple(budget))).encode()
        self.digest = hashlib.sha256(description + states.tobytes()).hexdigest()
        self.finished = dict(_interrupted.get(self.digest, {}))
        if checkpoint is not None and os.path.exists(checkpoint):
            rows, stored = read_rows(checkpoint)
            if stored.get("digest") != self.digest:
                raise ValueError(
                    f"{checkpoint} is not a checkpoint of these rows and options. Name another "
                    "file, or delete it."
                )
            self.finished.update(
                zip(np.flatnonzero(stored["finished"]).tolist(), rows, strict=True)
            )
        self.save()  # so that a bad path shows before any work

    def rows(self) -> list[CompiledRow]:
        return [self.finished[index] for index in sorted(self.finished)]

    def add(self, index: int, row: CompiledRow) -> None:
        self.finished[index] = row
        if time.monotonic() > self._next_save:
            self.save()

    def save(self) -> None:
        start = time.monotonic()
        if self._path is not None:
            flags = np.isin(np.arange(len(self.states)), list(self.finished))
            facts = {"batched": self.batched, "finished": flags, "digest": self.digest}
            write_rows(self._path, self.rows(), self.n_wires, **facts)
        now = time.monotonic()
        self._next_save = now + max(_SECONDS_BETWEEN_SAVES, 20 * (now - start))


def _compile_numbered(index: int, state: np.ndarray, budget: Budget) -> tuple[int, CompiledRow]:
    # The state is left behind: it is larger than the gates, and follows from them.
    return index, CompiledRow(*naming_row(compile_row, index, state, budget).plain())


def compile_states(
    features: Any,
    n_wires: int | None = None,
    *,
    fidelity: float = 1.0,
    max_cnots: int | None = None,
    coupling_map: Any = None,
    n_jobs: int | None = 1,
    pad_with: complex = 0.0,
    on_zero: str = "raise",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Preparations:
    """Compile a circuit for each row, to be kept and used in place of the features.

    All rows are checked before any is compiled. After an error or Ctrl-C, the same call goes on
    from the rows that were finished; with a ``checkpoint``, so does one in a new process.

    Args:
        features: Data of shape ``(rows, n_features)``; it is padded and normalised.
        n_wires: The number of wires; by default the fewest that hold the features.
        fidelity: The least squared overlap of each circuit's state with its row.
        max_cnots: Asks for the best fidelity within this many CNOTs.
        coupling_map: The machine's wiring, as for :class:`BlochNAmplitudeEmbedding`, but in
            positions from 0 to ``n_wires - 1``.
        n_jobs: The number of joblib workers, or -1 for all. Within
            ``joblib.parallel_config(backend="dask")``, -1 uses the whole cluster.
        pad_with: The value that fills each row up to ``2**n_wires``.
        on_zero: ``"raise"`` refuses an all-zero row; ``"ground"`` maps it to |0...0>.
        checkpoint: A file that keeps the finished rows. Once all are, ``Preparations.load``
            opens it.
        progress: Whether a run of over a second shows a progress bar.

    >>> ghz = [1, 0, 0, 0, 0, 0, 0, 1]
    >>> bn.compile_states([ghz, np.ones(8)], coupling_map="line").cnots
    array([2, 0])
    """
    import joblib  # it takes a while, and most programs never need it

    rows = to_numpy(pad(as_rows(features, "features"), n_wires, pad_with, "features"))
    if rows.ndim > 2:
        raise ValueError(f"features must have shape (rows, n_features), got {rows.shape}")
    states = unit_rows(rows, on_zero).astype(rows.dtype)
    wires = range(rows.shape[-1].bit_length() - 1)
    budget = Budget.checked(fidelity, max_cnots, coupling_map, wires)
    run = _Run(states, budget, checkpoint)
    waiting = [index for index in range(len(run.states)) if index not in run.finished]
    jobs = (
        joblib.delayed(_compile_numbered)(index, run.states[index], budget) for index in waiting
    )
    try:
        results = joblib.Parallel(n_jobs, return_as="generator_unordered")(jobs)
        counts = {"total": len(run.states), "initial": len(run.finished)}
        for index, row in tqdm(
            results, "compiling", unit="row", delay=1, disable=not progress, **counts
        ):
            run.add(index, row)
    except BaseException as error:
        _interrupted.clear()
        _interrupted[run.digest] = run.finished
        error.add_note(
            f"{len(run.finished)} of {len(run.states)} rows were finished. The same call goes on "
            "from those."
        )
        raise
    finally:
        run.save()
    _interrupted.pop(run.digest, None)
    return Preparations(run.rows(), run.n_wires, run.batched)
