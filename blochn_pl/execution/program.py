"""An ansatz as plain numbers: what the stacked route runs."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator

from ..geometry.arrays import to_numpy
from .lowering import NATIVE, is_plain, lower

# These only hand each weight to a gate, so one decomposition serves every training step.
_LAYER_TEMPLATES = (qml.StronglyEntanglingLayers, qml.BasicEntanglerLayers)


class Step(NamedTuple):
    """A gate on wire positions, with the indices of its values in the program."""

    name: str
    wires: tuple[int, ...]
    slots: range


class Program(NamedTuple):
    """Gates, the values of all their parameters in order, and which of them are trainable."""

    steps: list[Step]
    values: list[Any]
    trainable: list[int]
    parameters: torch.Tensor | None  # the trainable values, with their history

    def operations(self) -> list[Operator]:
        return [
            _gate(name, wires, [self.values[slot] for slot in slots])
            for name, wires, slots in self.steps
        ]

    def inverse(self, steps: Sequence[Step], first_wire: int = 0) -> list[Operator]:
        """Return the operations that undo ``steps``, on wires that start at ``first_wire``."""
        operations = []
        for name, positions, slots in reversed(steps):
            wires = tuple(first_wire + position for position in positions)
            values = [self.values[slot] for slot in reversed(slots)]
            if name == "QubitUnitary":
                operations.append(_gate(name, wires, [values[0].conj().T]))
            elif name in ("S", "T"):
                operations.append(qml.adjoint(_gate(name, wires, [])))
            else:
                operations.append(_gate(name, wires, [-value for value in values]))
        return operations


def _gate(name: str, wires: tuple[int, ...], values: list[Any]) -> Operator:
    return getattr(qml, name)(*values, wires=wires) if values else _fixed_gate(name, wires)


@functools.lru_cache(maxsize=4096)
def _fixed_gate(name: str, wires: tuple[int, ...]) -> Operator:
    return getattr(qml, name)(wires=wires)


@functools.lru_cache(maxsize=128)
def _template_layout(
    template: Any, shape: tuple[int, ...], wires: tuple[Any, ...], options: tuple
) -> tuple[list[tuple[str, Any, int]], np.ndarray] | None:
    """Return each gate's name, wires and number of values, and which weight each value is."""
    numbered = np.arange(np.prod(shape), dtype=float).reshape(shape)
    gates = template.compute_decomposition(numbered, wires=qml.wires.Wires(wires), **dict(options))
    if not all(gate.name in NATIVE and is_plain(gate) for gate in gates):
        return None
    order = np.array([value for gate in gates for value in gate.data], dtype=np.int64)
    return [(gate.name, gate.wires.labels, len(gate.data)) for gate in gates], order


def _layout_of(operation: Operator) -> tuple[list[tuple[str, Any, int]], np.ndarray] | None:
    if type(operation) not in _LAYER_TEMPLATES or not isinstance(operation.data[0], torch.Tensor):
        return None
    options = tuple(operation.hyperparameters.items())
    shape = tuple(operation.data[0].shape)
    return _template_layout(operation.__class__, shape, operation.wires.labels, options)


def program_of(ansatz: Sequence[Operator], wires: Sequence[Any], matrices: bool) -> Program | None:
    """Return the program, or ``None`` if the ansatz is not plain unitary gates on ``wires``."""
    gates: list[tuple[str, Any, int]] = []
    values: list[Any] = []
    trainable: list[int] = []
    parts = []

    def add(own: torch.Tensor) -> None:
        if own.requires_grad:
            trainable.extend(range(len(values), len(values) + len(own)))
            parts.append(own.cpu().double())
        values.extend(own.tolist())

    for operation in ansatz:
        if layout := _layout_of(operation):
            gates += layout[0]
            add(operation.data[0].reshape(-1)[layout[1]])
            continue
        for gate in lower([operation], matrices):
            if not is_plain(gate):
                return None
            gates.append((gate.name, gate.wires.labels, len(gate.data)))
            for value in gate.data:
                if gate.name == "QubitUnitary":
                    values.append(to_numpy(value))
                elif isinstance(value, torch.Tensor):
                    add(value.reshape(1))
                else:
                    values.append(float(value))

    position, steps, start = {wire: index for index, wire in enumerate(wires)}, [], 0
    for name, labels, count in gates:
        if not all(label in position for label in labels):
            return None
        # A global phase may come with no wires.
        positions = tuple(position[label] for label in labels) or (0,)
        steps.append(Step(name, positions, range(start, start := start + count)))
    return Program(steps, values, trainable, torch.cat(parts) if parts else None)
