"""A circuit on few wires, as layers of phases with a fixed matrix between each two.

Every rotation is taken in its eigenbasis, so that only the phases change from step to step. A
layer is then two NumPy calls, where a call into Lightning for each gate would cost far more.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch

from .blocks import PlacedGate
from .phases import PhaseGate

MOST_WIRES = 6


def _transposed_product(gates: list[PlacedGate], n_wires: int) -> np.ndarray:
    """Return the matrix whose rows are what the fixed gates make of the basis states."""
    images = np.eye(2**n_wires, dtype=complex).reshape(-1, *[2] * n_wires)
    for gate, positions, *_ in gates:
        axes, last = [1 + each for each in positions], range(-len(positions), 0)
        moved = np.moveaxis(images, axes, last)
        acted = moved.reshape(-1, 2 ** len(positions)) @ gate.controlled_matrix().T
        images = np.moveaxis(acted.reshape(moved.shape), last, axes)
    return images.reshape(2**n_wires, -1)


class PhaseTable(NamedTuple):
    """The layers that take their angles from one source, padded to the same number of gates."""

    layers: list[int]
    slots: np.ndarray  # (layers, gates)
    phases: np.ndarray  # (layers, gates, 2**n), for unit angles

    @classmethod
    def of(cls, layers: dict[int, list[PhaseGate]], n_wires: int) -> "PhaseTable":
        shape = len(layers), max(map(len, layers.values()), default=0)
        slots, phases = np.zeros(shape, dtype=int), np.zeros((*shape, 2**n_wires))
        for row, gates in enumerate(layers.values()):
            slots[row, : len(gates)] = [gate.slot for gate in gates]
            phases[row, : len(gates)] = [gate.phases(range(n_wires)) for gate in gates]
        return cls(list(layers), slots, phases)

    def factors(self, angles: np.ndarray) -> np.ndarray:
        """Map angles of shape ``(..., rows, angles)`` to ``(layers, ..., rows, 2**n)``."""
        own = np.moveaxis(angles.reshape(-1, angles.shape[-1])[:, self.slots], 1, 0)
        return np.exp(1j * (own @ self.phases)).reshape(len(own), *angles.shape[:-1], -1)

    def factors_in_torch(self, angles: torch.Tensor) -> tuple[torch.Tensor, ...]:
        own = angles.index_select(1, torch.from_numpy(self.slots.ravel()))
        phases = own.reshape(-1, *self.slots.shape).transpose(0, 1) @ torch.from_numpy(self.phases)
        return torch.complex(phases.cos(), phases.sin()).unbind()

    def gradient(self, of_phases: np.ndarray, n_angles: int) -> np.ndarray:
        """Map the gradient of the phases, ``(layers, rows, 2**n)``, to ``(rows, angles)``."""
        rates = (self.phases @ of_phases.mT).reshape(self.slots.size, -1)
        gradient = np.zeros((n_angles, rates.shape[1]))
        np.add.at(gradient, self.slots.ravel(), rates)
        return gradient.T


class Layers:
    """Stages of fixed gates and of phases. A layer's angles are all shared, or all per row."""

    def __init__(self, stages: list[list[Any]], n_wires: int) -> None:
        self.n_wires = n_wires
        self._fixed: list[list[PlacedGate]] = [[]]  # before the first layer, and after each
        self._sources: tuple[dict[int, list[PhaseGate]], ...] = ({}, {})
        for items in stages:
            if isinstance(items[0], PlacedGate):
                self._fixed[-1] += items
                continue
            for per_row, source in enumerate(self._sources):
                if gates := [gate for gate in items if gate.per_row == per_row]:
                    source[len(self)] = gates
                    self._fixed.append([])
        self.n_row_layers = len(self._sources[1])
        self.has_row_angles = self.n_row_layers > 0

    def __len__(self) -> int:
        return len(self._fixed) - 1

    # These two wait, as only the number of layers is needed to choose another route.
    @functools.cached_property
    def matrices(self) -> list[np.ndarray | None]:
        return [_transposed_product(own, self.n_wires) if own else None for own in self._fixed]

    @functools.cached_property
    def tables(self) -> list[PhaseTable]:
        return [PhaseTable.of(source, self.n_wires) for source in self._sources]

    @functools.cached_property
    def _inverses(self) -> list[np.ndarray | None]:
        return [None if each is None else each.conj().T.copy() for each in self.matrices]

    def factors(self, shared: np.ndarray, per_row: np.ndarray) -> list[np.ndarray]:
        """Return each layer's phase factors. Leading axes of the angles are kept."""
        by_layer: dict[int, Any] = {}
        for table, angles in zip(self.tables, (shared[..., None, :], per_row), strict=True):
            if table.layers:
                by_layer.update(zip(table.layers, table.factors(angles), strict=True))
        return [by_layer[layer] for layer in range(len(self))]

    def evolve(
        self, states: np.ndarray, factors: list[np.ndarray], kept: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the final states, and put those after each layer of phases in ``kept``."""
        first, *matrices = self.matrices
        states = states if first is None else _times(states, first)
        for layer, (factor, matrix) in enumerate(zip(factors, matrices, strict=True)):
            states = np.multiply(states, factor, out=None if kept is None else kept[layer])
            states = states if matrix is None else _times(states, matrix)
        return states

    def in_torch(
        self, states: torch.Tensor, shared: torch.Tensor, per_row: torch.Tensor
    ) -> torch.Tensor:
        factors: dict[int, torch.Tensor] = {}
        for table, angles in zip(self.tables, (shared[None], per_row), strict=True):
            if table.layers:
                factors.update(zip(table.layers, table.factors_in_torch(angles), strict=True))
        states = states.to(torch.complex128)
        for layer, matrix in enumerate(self.matrices, -1):
            states = states if layer < 0 else states * factors[layer]
            states = states if matrix is None else states @ torch.from_numpy(matrix)
        return states

    def pull_back(
        self, cotangents: np.ndarray, factors: list[np.ndarray], kept: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradients of the first states, and of the phases of each layer and row."""
        first, *inverses = self._inverses
        passed = np.empty_like(kept)
        for layer in reversed(range(len(self))):
            inverse = inverses[layer]
            passed[layer] = cotangents if inverse is None else cotangents @ inverse
            cotangents = passed[layer] * factors[layer].conj()
        return cotangents if first is None else cotangents @ first, (passed * kept.conj()).imag


def _times(states: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    if states.ndim == 2:
        return states @ matrix
    return (states.reshape(-1, len(matrix)) @ matrix).reshape(states.shape)
