"""Gradients of a layer of one-wire rotations, all from one state and its cotangent.

Turning wire w about axis a changes the loss at the rate Im <cotangent| sigma_a |state> / 2.
The three rates form a vector, the wire's torque, which turns along with the wire. So the states
before a layer give the gradient of every rotation in it.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch

from .program import Program, Step

_AXES = {"RX": (0,), "RY": (1,), "RZ": (2,), "Rot": (2, 1, 2)}
_PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_WIRES_PER_PRODUCT = 4
_SHORTEST_PRODUCT = 32
_LEAST_PARAMETERS_PER_LAYER = 3  # with fewer, the device's adjoint method is the faster


def rotation_layers(program: Program) -> list[slice] | None:
    """Return the runs of rotations that hold the trainable values; ``None`` if they are unfit."""
    trainable, start = set(program.trainable), 0
    layers: list[slice] = []
    for index, step in enumerate(program.steps):
        if step.name not in _AXES:
            if not trainable.isdisjoint(step.slots):
                return None
            start = index + 1
        elif not trainable.isdisjoint(step.slots):
            if layers and layers[-1].start == start:
                layers.pop()
            layers.append(slice(start, index + 1))
    return layers if len(trainable) >= _LEAST_PARAMETERS_PER_LAYER * len(layers) else None


@functools.cache
def _paulis_on_each(n_wires: int) -> np.ndarray:
    return np.array(
        [
            np.kron(np.kron(np.eye(2**wire), pauli), np.eye(2 ** (n_wires - 1 - wire))).ravel()
            for wire in range(n_wires)
            for pauli in _PAULIS
        ]
    )


def torques(pair: np.ndarray, n_wires: int) -> np.ndarray:
    """Return the ``(n_wires, 3)`` torques of a state followed by its cotangent."""
    both, parts = torch.from_numpy(pair), []
    groups = math.ceil(n_wires / _WIRES_PER_PRODUCT)
    for group in range(groups):
        first, stop = n_wires * group // groups, n_wires * (group + 1) // groups
        pairs = both.view(2, 2**first, 2 ** (stop - first), -1)
        if pairs.shape[-1] < _SHORTEST_PRODUCT:  # one long product beats many short ones
            pairs = pairs.transpose(1, 2).reshape(2, 1, pairs.shape[2], -1)
        overlaps = torch.bmm(pairs[0], pairs[1].mH).numpy().sum(0).T
        parts.append(np.einsum("ij,j", _paulis_on_each(stop - first), overlaps.ravel()).imag / 2)
    return np.concatenate(parts).reshape(n_wires, 3)


def add_gradients(
    gradient: np.ndarray, layer: Sequence[Step], values: Sequence[float], torque: np.ndarray
) -> None:
    """Add each rotation's gradient to its slot, given the torques before the layer."""
    vectors = torque.tolist()
    for name, (wire,), slots in layer:
        vector = vectors[wire]
        for axis, slot in zip(_AXES[name], slots, strict=True):
            gradient[slot] += vector[axis]
            cos, sin = math.cos(values[slot]), math.sin(values[slot])
            u, v = vector[axis - 2], vector[axis - 1]
            vector[axis - 2], vector[axis - 1] = cos * u - sin * v, sin * u + cos * v
