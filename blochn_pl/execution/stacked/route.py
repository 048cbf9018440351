"""A tape in, results out, by the stacked route."""

from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.tape import QuantumScript

from ...geometry.arrays import to_numpy
from ...geometry.spheres import MAX_DENSE_WIRES
from ..limits import check_first_order, check_not_traced
from ..readout import measure_states, wires_read
from .host import Phases, act_on
from .lowering import Circuit, NotStackableError
from .registers import Simulator
from .schedule import HostStage, schedule

_MOST_AMPLITUDES = 2**27  # of a batch's states, unless its inputs are nearly as large


class _Evolve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, segment: Any, rows: torch.Tensor, angles: torch.Tensor) -> torch.Tensor:
        finals = torch.from_numpy(segment.evolve(to_numpy(rows)))
        ctx.segment, ctx.is_real = segment, not rows.is_complex()
        ctx.save_for_backward(finals)
        return finals

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        check_first_order("stacked", gradients)
        finals, cotangents = to_numpy(ctx.saved_tensors[0]), to_numpy(gradients[0])
        of_rows, of_angles = ctx.segment.pull_back(finals, cotangents, *ctx.needs_input_grad[1:])
        if of_rows is not None and ctx.is_real:
            of_rows = of_rows.real
        return None, *(None if g is None else torch.from_numpy(g) for g in (of_rows, of_angles))


def _by_basis(segment: Any, states: torch.Tensor, angles: torch.Tensor) -> torch.Tensor:
    """Evolve the basis states in place of more rows than that, and multiply."""
    length = states.shape[1]
    images = _Evolve.apply(segment, torch.eye(length, dtype=torch.float64), angles)
    if states.is_complex():
        return states @ images
    product = states @ torch.view_as_real(images).flatten(1)
    return torch.view_as_complex(product.unflatten(1, (length, 2)))


def _check_wires(wires: Any, device: qml.devices.Device) -> None:
    if device.wires is not None and (extra := set(wires) - set(device.wires.labels)):
        raise qml.exceptions.WireError(
            f"The circuit uses the wires {extra}, which are not on the device {device.name}"
        )


def _check_size(circuit: Circuit, n_wires: int) -> None:
    needed = (circuit.batch_size or 1) << n_wires
    if n_wires <= MAX_DENSE_WIRES and needed <= _MOST_AMPLITUDES:
        return
    given = sum(np.prod(each.data[0].shape) for each in circuit.embeddings)
    if n_wires > MAX_DENSE_WIRES or needed > 4 * given:
        raise NotStackableError(
            f"its states on {n_wires} wires would not fit in memory together. Use a smaller batch"
        )


def _check_angles(angles: torch.Tensor) -> np.ndarray:
    values = to_numpy(angles)
    if not np.isfinite(values).all():
        raise ValueError("The circuit's angles must be finite, but some are NaN or infinite")
    return values


def run_stacked(tape: QuantumScript, simulator: Simulator) -> tuple[Any, str]:
    """Return the tape's result, and ``"basis"`` or ``"stacked"`` for how the rows were run."""
    device = simulator.device
    if is_deferred := any(isinstance(each, qml.ops.MidMeasure) for each in tape.operations):
        _check_wires(tape.wires, device)  # now, as the wires that hold outcomes are our own
        tape = _deferred(tape)
    circuit, read = Circuit(tape.operations), wires_read(tape, device.wires)
    embedded = [wire for embedding in circuit.embeddings for wire in embedding.wires.labels]
    measured = [wire for own in read for wire in own]
    wires = tuple(dict.fromkeys([*embedded, *circuit.used, *measured] or [0]))
    if not is_deferred:
        _check_wires(wires, device)
    _check_size(circuit, len(wires))

    states = circuit.start(len(wires))
    shared, per_row = circuit.shared_angles(), circuit.row_angles()
    check_not_traced((states, shared, per_row), device)
    angles, route = _check_angles(shared), "stacked"
    _check_angles(per_row)
    for stage in schedule(tuple(circuit.steps), wires, simulator.on_gpu):
        if isinstance(stage, HostStage):
            states = act_on(states, stage.positions, circuit.actions[stage.action])
        elif isinstance(stage, Phases):
            states = stage.apply(states, shared, per_row)
        elif len(states) > states.shape[1]:
            states, route = _by_basis(stage.bind(angles, simulator), states, shared), "basis"
        else:
            states = _Evolve.apply(stage.bind(angles, simulator), states, shared)

    if circuit.batch_size not in (None, len(states)):  # only gates with no effect were batched
        states = states.expand(circuit.batch_size, -1)
    results = measure_states(states.to(torch.complex128), wires, tape.measurements, read)
    if circuit.batch_size is None:
        results = [result[0] for result in results]
    return results[0] if len(results) == 1 else tuple(results), route


def _deferred(tape: QuantumScript) -> QuantumScript:
    """Turn mid-circuit measurements and their conditions into controls."""
    operations = []
    for operation in tape.operations:
        if isinstance(operation, qml.ops.MidMeasure) and operation.postselect is not None:
            # PennyLane would split a postselected batch, so the projection is made apart.
            operations.append(qml.Projector([operation.postselect], operation.wires))
            operation = qml.ops.MidMeasure(
                operation.wires, reset=operation.reset, meas_uid=operation.meas_uid
            )
        operations.append(operation)
    (deferred,), _ = qml.defer_measurements(
        tape.copy(operations=operations), reduce_postselected=False
    )
    return deferred
