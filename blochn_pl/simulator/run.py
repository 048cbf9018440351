"""A tape in, results out, by the stacked route."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.tape import QuantumScript

from ..geometry.arrays import to_numpy
from ..geometry.spheres import MAX_DENSE_WIRES
from .actions import act_on
from .kernels import layers
from .kernels.phases import Phases
from .kernels.registers import Simulator
from .limits import check_first_order, check_not_traced
from .lowering.circuit import Circuit, NotStackableError
from .lowering.deferral import deferred
from .lowering.wire_order import with_named_wires
from .readout.states import measure_states
from .schedule import HostStage, Mode, Stage, schedule

_MOST_AMPLITUDES = 2**27  # of a batch's states, unless its inputs are nearly as large
_MOST_LAYERED_AMPLITUDES = 2**19  # of the states and matrices of all layers together
_MOST_OUTCOME_WIRES = 12  # past this, a method that follows branches is quicker than deferring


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


class _EvolveLayers(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stage: layers.Layers, *inputs: torch.Tensor) -> torch.Tensor:
        states, shared, per_row = map(to_numpy, inputs)
        count = len(per_row) if stage.has_row_angles else len(states)
        ctx.stage, ctx.factors = stage, stage.factors(shared, per_row)
        ctx.kept = np.empty((len(stage), count, states.shape[1]), dtype=complex)
        ctx.sizes, ctx.is_real = (len(shared), per_row.shape[1]), not inputs[0].is_complex()
        return torch.from_numpy(stage.evolve(states, ctx.factors, ctx.kept).astype(complex))

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        check_first_order("stacked", gradients)
        of_states, of_phases = ctx.stage.pull_back(to_numpy(gradients[0]), ctx.factors, ctx.kept)
        (shared, per_row), needs = ctx.stage.tables, ctx.needs_input_grad
        of_shared = of_rows = None
        if needs[2] and shared.layers:
            of_shared = shared.gradient(
                of_phases[shared.layers].sum(1, keepdims=True), ctx.sizes[0]
            )[0]
        if needs[3] and per_row.layers:
            of_rows = per_row.gradient(of_phases[per_row.layers], ctx.sizes[1])
        results = of_states.real if ctx.is_real else of_states, of_shared, of_rows
        return None, *(None if each is None else torch.from_numpy(each) for each in results)


def _by_basis(evolve: Callable[[torch.Tensor], torch.Tensor], states: torch.Tensor) -> torch.Tensor:
    """Evolve the basis states in place of more rows than that, and multiply."""
    length = states.shape[1]
    images = evolve(torch.eye(length, dtype=torch.float64))
    if states.is_complex():
        return states @ images
    product = states @ torch.view_as_real(images).flatten(1)
    return torch.view_as_complex(product.unflatten(1, (length, 2)))


def _stages(circuit: Circuit, wires: tuple[Any, ...], simulator: Simulator) -> list[Stage]:
    steps, length = tuple(circuit.steps), 2 ** len(wires)
    if len(wires) <= layers.MOST_WIRES and simulator.is_open:
        stages = schedule(steps, wires, Mode.MATRICES)
        rows = circuit.batch_size or 1
        needed = sum(
            len(stage) * length * (length + (rows if stage.has_row_angles else min(rows, length)))
            for stage in stages
            if isinstance(stage, layers.Layers)
        )
        if needed <= _MOST_LAYERED_AMPLITUDES and rows:
            return stages
    return schedule(steps, wires, Mode.GPU if simulator.on_gpu else Mode.CPU)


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


def _without_measurements(tape: QuantumScript, mcm_method: str | None) -> QuantumScript:
    controlled = deferred(tape)
    added = len(controlled.wires) - len(tape.wires)
    if mcm_method in ("tree-traversal", "one-shot") and added > _MOST_OUTCOME_WIRES:
        raise NotStackableError(f"its measurements would need {added} more wires to be deferred")
    return controlled


def run_stacked(
    tape: QuantumScript, simulator: Simulator, mcm_method: str | None = None
) -> tuple[Any, str]:
    """Return the tape's result, and ``"basis"`` or ``"stacked"`` for how the rows were run."""
    device = simulator.device
    for measurement in tape.measurements:
        if not isinstance(measurement, qml.measurements.StateMeasurement):
            raise qml.exceptions.DeviceError(f"The measurement {measurement} needs shots")
    tape = with_named_wires(tape, device.wires)
    if is_deferred := any(isinstance(each, qml.ops.MidMeasure) for each in tape.operations):
        _check_wires(tape.wires, device)  # now, as the wires that hold outcomes are our own
        tape = _without_measurements(tape, mcm_method)
    observables = [each.obs for each in tape.measurements if each.obs is not None]
    circuit = Circuit(tape.operations, observables)
    embedded = [wire for embedding in circuit.embeddings for wire in embedding.wires.labels]
    measured = [wire for each in tape.measurements for wire in each.wires.labels]
    wires = tuple(dict.fromkeys([*embedded, *circuit.used, *measured] or [0]))
    if not is_deferred:
        _check_wires(wires, device)
    _check_size(circuit, len(wires))

    states = circuit.start(len(wires))
    shared, per_row = circuit.shared_angles(), circuit.row_angles()
    check_not_traced((states, shared, per_row), device)
    angles, route = _check_angles(shared), "stacked"
    _check_angles(per_row)
    for stage in _stages(circuit, wires, simulator):
        if isinstance(stage, HostStage):
            states = act_on(states, stage.positions, circuit.actions[stage.action])
            continue
        if isinstance(stage, Phases):
            states = stage.apply(states, shared, per_row)
            continue

        def evolve(rows: torch.Tensor, stage: Any = stage) -> torch.Tensor:
            if isinstance(stage, layers.Layers):
                return _EvolveLayers.apply(stage, rows, shared, per_row)
            return _Evolve.apply(stage.bind(angles, simulator), rows, shared)

        if len(states) > states.shape[1] and not getattr(stage, "has_row_angles", False):
            states, route = _by_basis(evolve, states), "basis"
        else:
            states = evolve(states)

    if circuit.batch_size not in (None, len(states)):  # only gates with no effect were batched
        states = states.expand(circuit.batch_size, -1)
    results = measure_states(states.to(torch.complex128), wires, tape.measurements)
    if circuit.batch_size is None:
        results = [result[0] for result in results]
    return results[0] if len(results) == 1 else tuple(results), route
