"""From the features that an amplitude embedding is given to the states that it prepares."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse

from ..circuits.budget import Budget, compile_row
from ..circuits.preparations import Preparations
from ..geometry.arrays import Tensor, cast, dtype_name, is_traced, is_variable, to_numpy, widen
from ..geometry.checks import as_rows, first_row, pad, unit_rows
from .operations import check_one_batch_axis, plain

_NORM_TOLERANCES = {"float16": 2e-3, "complex32": 2e-3, "bfloat16": 2e-2}


def unit_states(
    features: Any, n_wires: int, pad_with: Any, normalize: bool, on_zero: str
) -> Tensor:
    """Pad, check and normalise the features, in their own framework and precision."""
    given_dtype = dtype_name(features) if hasattr(features, "dtype") else ""
    rows = plain(as_rows(features, "features"))
    if scipy.sparse.issparse(features):
        rows = rows[0] if rows.ndim == 2 and len(rows) == 1 else rows
        if pad_with is None and rows.shape[-1] < 2**n_wires:
            warnings.warn(
                f"Padding sparse features of length {rows.shape[-1]} with zeros, to {2**n_wires}.",
                stacklevel=4,
            )
            pad_with = 0.0
    rows = pad(rows, n_wires, pad_with, "features")
    check_one_batch_axis(rows, "features")
    # Dividing even a unit row by its norm gives every gradient method the same function.
    states = cast(unit_rows(rows, on_zero), dtype_name(rows))
    if not normalize and not is_traced(rows):
        _check_norms(to_numpy(widen(rows)), _NORM_TOLERANCES.get(given_dtype, 1e-5))
    return states


def _check_norms(rows: np.ndarray, tolerance: float) -> None:
    norms = np.atleast_1d(np.hypot.reduce(np.abs(rows), axis=-1))
    off = (np.abs(norms - 1) > tolerance) & (norms > 0)  # a zero row got here by on_zero
    if off.any():
        raise ValueError(
            f"features must have norm 1, but {first_row(off)} has norm {norms[off][0]:.6g}. "
            "Use normalize=True."
        )


def shortened(states: Tensor, budget: Budget) -> Preparations:
    """Compile each of the fixed states, of shape ``(2**n,)`` or ``(batch, 2**n)``."""
    if is_variable(states):
        raise ValueError(
            f"fidelity={budget.fidelity} needs fixed features, but these are trainable or traced: "
            "the shortened circuit has no gradient. Use fidelity=1.0, or detach the features "
            "(requires_grad=False)."
        )
    rows = [compile_row(row, budget) for row in np.atleast_2d(to_numpy(states))]
    return Preparations(rows, states.shape[-1].bit_length() - 1, batched=states.ndim == 2)
