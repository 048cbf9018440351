"""A whole batch in a few Lightning calls.

The rows are stacked into one state, with extra wires after the ansatz's to number them, and one
call evolves it. The gradient takes one call for each layer of rotations, going back with the
state and its cotangent together. Other trainable gates, and a GPU, which should keep its data,
take two: the inverse ansatz for the inputs and the device's adjoint method for the weights.
"""

from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..geometry.arrays import to_numpy
from ..geometry.butterfly import n_bits
from .devices import Devices
from .lightning_internals import observable_that_maps
from .program import Program
from .torque import add_gradients, rotation_layers, torques

_CPU_STACK = 2**16  # amplitudes in one call; more would leave the cache
_GPU_STACK = 2**24


def _chunks(devices: Devices, rows: np.ndarray, copies: int = 1) -> list[slice]:
    most = _GPU_STACK if devices.on_gpu else _CPU_STACK
    step = max(1, most // (copies * rows.shape[1]))
    return [slice(start, start + step) for start in range(0, len(rows), step)]


def _norm(rows: np.ndarray) -> float:
    flat = torch.from_numpy(rows)
    return (
        float(torch.linalg.vector_norm(torch.view_as_real(flat) if flat.is_complex() else flat))
        or 1.0
    )


def _stack(devices: Devices, *parts: tuple[np.ndarray, float]) -> np.ndarray:
    """Lay out each ``(rows, factor)`` with the row number on the last wires."""
    count, length = parts[0][0].shape
    stack = np.zeros((len(parts), length, 2 ** n_bits(count)), dtype=devices.chosen.c_dtype)
    for own, (rows, factor) in zip(stack, parts, strict=True):
        np.multiply(rows.T, factor, out=own[:, :count], casting="same_kind")
    return stack.ravel()


def _unstack(stack: np.ndarray, factor: float, rows: np.ndarray) -> None:
    np.multiply(stack.reshape(rows.shape[1], -1)[:, : len(rows)].T, factor, out=rows)


def _tape(stack: np.ndarray, gates: list[Operator], measurement: Any) -> QuantumScript:
    return QuantumScript([qml.StatePrep(stack, range(n_bits(len(stack)))), *gates], [measurement])


def _apply(devices: Devices, gates: list[Operator], stack: np.ndarray) -> np.ndarray:
    return devices.run(_tape(stack, gates, qml.state()), n_bits(len(stack)))


def _apply_to_rows(devices: Devices, gates: list[Operator], rows: np.ndarray) -> np.ndarray:
    results = np.empty(rows.shape, dtype=complex)
    for chunk in _chunks(devices, rows):
        norm = _norm(rows[chunk])
        stack = _apply(devices, gates, _stack(devices, (rows[chunk], 1 / norm)))
        _unstack(stack, norm, results[chunk])
    return results


def _by_adjoint_method(
    devices: Devices, program: Program, rows: np.ndarray, finals: np.ndarray, cotangents: np.ndarray
) -> np.ndarray:
    """Return the gradient of the trainable values."""
    gradient, gates = np.zeros(len(program.trainable)), program.operations()
    for chunk in _chunks(devices, rows):
        norm = _norm(rows[chunk])
        stack = _stack(devices, (rows[chunk], 1 / norm))
        observable = observable_that_maps(
            _stack(devices, (finals[chunk], 1 / norm)),
            _stack(devices, (cotangents[chunk], norm / 2)),
        )
        tape = _tape(stack, gates, qml.expval(observable))
        tape.trainable_params = [1 + slot for slot in program.trainable]
        gradient += np.ravel(devices.run(tape, n_bits(len(stack)), derivative=True))
    return gradient


def _by_layers(
    devices: Devices,
    program: Program,
    layers: list[slice],
    finals: np.ndarray,
    cotangents: np.ndarray,
    of_rows: np.ndarray | None,
) -> np.ndarray:
    """Return the gradient of the trainable values, and fill in ``of_rows`` if it is given."""
    n_wires, cuts = n_bits(finals.shape[1]), [layer.start for layer in layers]
    cuts = [0, *cuts] if of_rows is not None and cuts[0] else cuts
    undo = {
        start: program.inverse(program.steps[start:stop], first_wire=1)
        for start, stop in zip(cuts, [*cuts[1:], None], strict=True)
    }
    torque = {layer.start: np.zeros((n_wires, 3)) for layer in layers}
    for chunk in _chunks(devices, finals, copies=2):
        size, pull = (2**0.5 * _norm(each[chunk]) for each in (finals, cotangents))
        pair = _stack(devices, (finals[chunk], 1 / size), (cotangents[chunk], 1 / pull))
        for cut in reversed(cuts):
            pair = _apply(devices, undo[cut], pair)
            if cut in torque:
                torque[cut] += size * pull * torques(pair, n_wires)
        if of_rows is not None:
            _unstack(pair[len(pair) // 2 :], pull, of_rows[chunk])
    gradient = np.zeros(len(program.values))
    for layer in layers:
        add_gradients(gradient, program.steps[layer], program.values, torque[layer.start])
    return gradient[program.trainable]


class _Evolve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, program: Program, devices: Devices, rows: torch.Tensor, _: Any) -> Any:
        finals = torch.from_numpy(_apply_to_rows(devices, program.operations(), to_numpy(rows)))
        ctx.program, ctx.devices = program, devices
        ctx.save_for_backward(rows, finals)
        return finals

    @staticmethod
    @qml.QueuingManager.stop_recording()
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        program, devices, (_, _, rows_wanted, values_wanted) = (
            ctx.program,
            ctx.devices,
            ctx.needs_input_grad,
        )
        rows, finals, cotangents = map(to_numpy, (*ctx.saved_tensors, *gradients))
        of_rows = of_values = None
        if values_wanted and not devices.on_gpu and (layers := rotation_layers(program)):
            of_rows = np.empty_like(finals) if rows_wanted else None
            of_values = _by_layers(devices, program, layers, finals, cotangents, of_rows)
        else:
            if rows_wanted:
                of_rows = _apply_to_rows(devices, program.inverse(program.steps), cotangents)
            if values_wanted:
                of_values = _by_adjoint_method(devices, program, rows, finals, cotangents)
        if of_rows is not None and not np.iscomplexobj(rows):
            of_rows = of_rows.real
        return (
            None,
            None,
            *(None if g is None else torch.from_numpy(g) for g in (of_rows, of_values)),
        )


def evolve(program: Program, devices: Devices, rows: torch.Tensor) -> torch.Tensor:
    """Apply the program to CPU rows of shape ``(batch, 2**n)``, with gradients to both."""
    return _Evolve.apply(program, devices, rows, program.parameters)
