"""What a user asks of a row's circuit: its fidelity, its length and its wiring."""

from typing import NamedTuple

import numpy as np

from .compiled import CompiledRow
from .compiler import compile_state


class Budget(NamedTuple):
    """Checked options. The default asks for nothing: the exact state, on any pairs of wires."""

    fidelity: float = 1.0

    def __bool__(self) -> bool:
        return self != Budget()


def compile_row(state: np.ndarray, budget: Budget) -> CompiledRow:
    return CompiledRow.of(compile_state(state, budget.fidelity), state)
