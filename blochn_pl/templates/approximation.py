"""Short circuits for rows that may lose some fidelity, kept with the states that they make."""

from typing import Any

import numpy as np

from ..circuits.compiler import Preparation, compile_state


class Approximation:
    """The circuit of each row of a template.

    PennyLane rebuilds an operation from its data to split a batch or change framework. The data
    is then already approximate, and fitting it again would lose fidelity twice. So the circuits
    travel with the operation, and rows are recognised by value.
    """

    def __init__(self, circuits: list[Preparation]) -> None:
        self.circuits = circuits
        self.states = np.array([circuit.state for circuit in circuits])

    @classmethod
    def fit(cls, rows: np.ndarray, fidelity: float) -> "Approximation":
        return cls([compile_state(row, fidelity) for row in np.atleast_2d(rows)])

    def find(self, rows: np.ndarray) -> "Approximation | None":
        """Return the circuits that make these rows, or ``None`` if some row is new."""
        found = []
        for row in np.atleast_2d(rows):
            if self.states.shape[1:] != row.shape:
                return None
            distances = np.abs(self.states - row).max(axis=-1)
            if not distances.min() < 2e-7:  # a cast to float32 moves a row this far at most
                return None
            found.append(self.circuits[np.argmin(distances)])
        return Approximation(found)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Approximation":
        return self  # never changed, and copied once for each row of a split batch

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Approximation) and np.array_equal(self.states, other.states)

    def __hash__(self) -> int:
        return hash(self.states.tobytes())
