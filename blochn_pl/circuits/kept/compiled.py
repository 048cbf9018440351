"""One compiled row, in a form small enough to keep for a whole data set."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from ..gates import Gate
from ..quick.compiler import Preparation

NAMES = ("RY", "RZ", "CNOT", "GlobalPhase")
# "kind" indexes NAMES. Only a CNOT has a control, and only the others have an angle.
GATE_DTYPE = np.dtype([("kind", "u1"), ("control", "u1"), ("target", "u1"), ("angle", "<f8")])
_RY, _RZ, _CNOT, _PHASE = range(len(NAMES))


def table_of(gates: Iterable[Gate]) -> np.ndarray:
    entries = [
        (NAMES.index(name), wires[0], wires[-1], angle or 0.0) for name, wires, angle in gates
    ]
    return np.array(entries, dtype=GATE_DTYPE)


def state_of(table: np.ndarray, n_wires: int) -> np.ndarray:
    """Return what the gates make of |0...0>; it is real if they have no phases."""
    is_phase = table["kind"] == _PHASE
    factor = np.exp(-1j * table["angle"][is_phase].sum())
    is_real = abs(factor.imag) < 1e-14 and not (table["kind"] == _RZ).any()
    state = np.zeros(2**n_wires, dtype=float if is_real else complex)
    state[0] = factor.real if is_real else factor
    for kind, control, target, angle in table[~is_phase].tolist():
        if kind == _CNOT:
            controlled = state.reshape((2,) * n_wires)[(slice(None),) * control + (slice(1, 2),)]
            controlled[...] = np.flip(controlled, target)
            continue
        pairs, cos, sin = state.reshape(2**target, 2, -1), np.cos(angle / 2), np.sin(angle / 2)
        lower, upper = pairs[:, 0], pairs[:, 1]
        if kind == _RY:
            lower[...], upper[...] = cos * lower - sin * upper, sin * lower + cos * upper
        else:
            lower *= complex(cos, -sin)
            upper *= complex(cos, sin)
    return state


class CompiledRow:
    """A table of gates, and the fidelity of their state with the row. It never changes."""

    def __init__(
        self, table: np.ndarray, n_wires: int, fidelity: float, state: np.ndarray | None = None
    ) -> None:
        self.table, self.n_wires, self.fidelity, self._state = table, n_wires, fidelity, state

    @classmethod
    def of(cls, circuit: Preparation, row: np.ndarray) -> Self:
        n_wires, fidelity = len(row).bit_length() - 1, circuit.fidelity_with(row)
        return cls(table_of(circuit.gates), n_wires, fidelity, circuit.state)

    @property
    def state(self) -> np.ndarray:
        if self._state is None:
            self._state = state_of(self.table, self.n_wires)
        return self._state

    @property
    def cnot_wires(self) -> list[tuple[int, int]]:
        return self.table[self.table["kind"] == _CNOT][["control", "target"]].tolist()

    @property
    def cnots(self) -> int:
        return int(np.count_nonzero(self.table["kind"] == _CNOT))

    @property
    def gates(self) -> list[Gate]:
        return [
            Gate("CNOT", (control, target))
            if kind == _CNOT
            else Gate(NAMES[kind], (target,), angle)
            for kind, control, target, angle in self.table.tolist()
        ]

    def plain(self) -> tuple[Any, ...]:
        """Return the constructor's arguments, without the state that follows from them."""
        return self.table, self.n_wires, self.fidelity
