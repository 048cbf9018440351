"""What torch does to a batch of states, of shape ``(rows, 2**n)``, between Lightning's segments."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch

from ...geometry.arrays import is_traced, to_numpy
from ...geometry.butterfly import n_bits
from ...geometry.checks import first_row
from .gates import Gate

# Maps states of shape (rows or 1, others, 2**k) to the like, acting on the last axis.
Action: TypeAlias = Callable[[torch.Tensor], torch.Tensor]

_MOST_PHASE_WIRES = 6  # past this, the table of phases costs more than another pass


def as_complex(value: Any) -> torch.Tensor:
    tensor = value if isinstance(value, torch.Tensor) else torch.tensor(to_numpy(np.asarray(value)))
    return tensor.cpu().to(torch.complex128)


def with_last(states: torch.Tensor, positions: Sequence[int]) -> tuple[torch.Tensor, list[int]]:
    """Return the states as ``(rows, others, 2**k)``, and the order of the axes that gives that."""
    n_wires = n_bits(states.shape[-1])
    axes = [0, *(1 + p for p in range(n_wires) if p not in positions), *(1 + p for p in positions)]
    moved = states.reshape(len(states), *[2] * n_wires).permute(axes)
    return moved.reshape(len(states), 2 ** (n_wires - len(positions)), 2 ** len(positions)), axes


def act_on(states: torch.Tensor, positions: Sequence[int], action: Action) -> torch.Tensor:
    moved, axes = with_last(states.to(torch.complex128), positions)
    acted = action(moved)
    restored = acted.reshape(len(acted), *[2] * (len(axes) - 1)).permute(np.argsort(axes).tolist())
    return restored.reshape(len(acted), states.shape[-1])


def multiplying_by(matrix: torch.Tensor) -> Action:
    """Return the action of a matrix, or of one for each row."""
    return lambda states: states @ matrix.mT


def controlled(action: Action, values: Sequence[bool]) -> Action:
    """Extend an action by leading wires, which must have these values for it to act."""
    if not values:
        return action
    index = int("".join(str(int(value)) for value in values), 2)

    def act(states: torch.Tensor) -> torch.Tensor:
        branches = states.unflatten(-1, (2 ** len(values), states.shape[-1] >> len(values)))
        is_on = (torch.arange(branches.shape[2]) == index)[:, None]
        return torch.where(is_on, action(branches[:, :, index])[:, :, None], branches).flatten(2)

    return act


def postselecting(projector: torch.Tensor) -> Action:
    def act(states: torch.Tensor) -> torch.Tensor:
        kept = states @ projector.mT
        norms = torch.linalg.vector_norm(kept, dim=(1, 2), keepdim=True)
        if not is_traced(norms) and (never := to_numpy(norms).ravel() < 1e-14).any():
            raise ValueError(f"The postselected outcome has probability 0 in {first_row(never)}")
        return kept / norms

    return act


class PhaseGate(NamedTuple):
    """A rotation in its eigenbasis, where it is diagonal."""

    gate: Gate
    positions: tuple[int, ...]
    eigenvalues: np.ndarray
    per_row: bool
    slot: int

    def phases(self, positions: Sequence[int]) -> np.ndarray:
        """Return the phase for a unit angle on each value of these wires, which include its own."""
        values = np.arange(2 ** len(positions))
        own = np.zeros_like(values)
        for position in self.positions:
            own = 2 * own + (values >> (len(positions) - 1 - positions.index(position)) & 1)
        return self.gate.sign * np.outer(self.gate.control_mask(), self.eigenvalues).ravel()[own]


class Phases:
    """Rotations in their eigenbases. They commute, so a layer of them is one multiplication."""

    def __init__(self, gates: list[PhaseGate], n_wires: int) -> None:
        groups: list[tuple[set[int], list[PhaseGate]]] = []
        for gate in gates:
            for positions, members in groups:
                fits = len(positions.union(gate.positions)) <= _MOST_PHASE_WIRES
                if fits and members[0].per_row == gate.per_row:
                    positions.update(gate.positions)
                    members.append(gate)
                    break
            else:
                groups.append((set(gate.positions), [gate]))
        self._n_wires = n_wires
        self._groups = [self._tabulate(sorted(own), members) for own, members in groups]

    def _tabulate(
        self, positions: list[int], gates: list[PhaseGate]
    ) -> tuple[bool, np.ndarray, np.ndarray, list[int]]:
        """Return each gate's phase for a unit angle, on each value of these wires."""
        table = [each.phases(positions) for each in gates]
        shape = [2 if position in positions else 1 for position in range(self._n_wires)]
        return gates[0].per_row, np.array([gate.slot for gate in gates]), np.array(table), shape

    def apply(
        self, states: torch.Tensor, shared: torch.Tensor, per_row: torch.Tensor
    ) -> torch.Tensor:
        states = states.reshape(len(states), *[2] * self._n_wires)
        for is_per_row, slots, table, shape in self._groups:
            angles = (per_row if is_per_row else shared[None]).index_select(
                1, torch.from_numpy(slots)
            )
            phases = angles @ torch.from_numpy(table)
            states = states * torch.complex(phases.cos(), phases.sin()).reshape(len(phases), *shape)
        return states.reshape(len(states), 2**self._n_wires)
