"""What each device is, what it gets wrong, and what is done about that."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane import measurements as kinds
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.preprocess import validate_device_wires
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..templates.pennylane_internals import with_numbered_wires
from ..templates.placement import on_fresh_wires
from .densities import measure_densities
from .embeddings import is_taken_as_given, placed, with_embedding
from .lightning_internals import kokkos_execution_space
from .readout import check_basis_is_fixed, measure_states
from .rewrites import (
    for_backprop,
    lower,
    with_diagonals_as_matrices,
    without_arithmetic,
    without_global_phase,
    without_rot,
)
from .stacked.arithmetic import coefficient_rows, holds_tensors, pauli_terms, values_of
from .stacked.decomposition import (
    check_keeps_gradient,
    is_compound,
    needs_gradient,
    parts_of,
    unwrapped,
)
from .stacked.deferral import deferred
from .wire_order import all_wires, with_named_wires

Finish = Callable[[Any], Any]  # from a rewritten tape's result to that of the original

_LIGHTNING = ("lightning.qubit", "lightning.kokkos", "lightning.gpu", "lightning.amdgpu")
_LOCAL_PLUGINS = ("qiskit.aer", "qiskit.basicsim", "cirq.", "braket.local", "qulacs.", "qrack.")
_BACKPROP = ExecutionConfig(gradient_method="backprop")
_HOST_SPACES = ("Serial", "OpenMP", "Threads", "HPX")


def is_lightning(device: Device) -> bool:
    """Tell whether it is one of Lightning's state-vector simulators."""
    return device.name in _LIGHTNING


def is_pennylanes_own(device: Device) -> bool:
    return device.name.startswith(("default.", "lightning.", "reference.", "null."))


def is_local_simulator(device: Device) -> bool:
    return is_pennylanes_own(device) or device.name.startswith(_LOCAL_PLUGINS)


def _is_ibm_runtime(device: Device) -> bool:
    return any(
        kind.__name__ == "RemoteDevice" and "qiskit" in kind.__module__
        for kind in type(device).__mro__
    )


def circuits_per_job(device: Device) -> int:
    """Return how many circuits to hand over at once. If any of them fails, all are lost."""
    if device.name.startswith("ionq."):  # one job, of reportedly 5,000 circuits at most
        return 4000
    is_serial_braket = device.name.startswith("braket.aws") and not getattr(
        device, "parallel", False
    )
    return 1 if _is_ibm_runtime(device) or is_serial_braket else 100  # those send one at a time


def with_wires_in_order(tape: QuantumScript, device: Device) -> tuple[QuantumScript, Device]:
    """``qiskit.remote`` and ``default.tensor`` take labels for positions in some places only."""
    wires, confuses_them = (
        list(device.wires or ()),
        _is_ibm_runtime(device) or device.name == "default.tensor",
    )
    if not confuses_them or wires == list(range(len(wires))):
        return tape, device
    (tape,), _ = validate_device_wires(tape, device.wires, name=device.name)
    (tape,), _ = qml.map_wires(tape, {wire: index for index, wire in enumerate(device.wires)})
    return tape, with_numbered_wires(device)


def is_transformed(device: Device) -> bool:
    """Tell whether a transform such as ``qml.noise.insert`` hides behind the device's name."""
    return hasattr(device, "original_device")


def broadcasts(device: Device) -> bool:
    return device.name in ("default.qubit", "default.mixed")


def is_on_gpu(device: Device) -> bool:
    if device.name == "lightning.kokkos":  # its builds for GPUs go by the same name
        return kokkos_execution_space(device) not in _HOST_SPACES
    return device.name != "lightning.qubit"


def takes_matrices(device: Device) -> bool:
    """Tell whether the device can be trusted with more than one ``QubitUnitary``.

    ``lightning.gpu`` caches matrices by name and parameter, and there each has parameter 0.
    """
    return device.name != "lightning.gpu"


def settled_method(tape: QuantumScript, device: Device, method: Any) -> Any:
    """Settle ``"best"`` where the route depends on it, or PennyLane would choose a wrong one."""
    if (
        method == "best"
        and not tape.shots
        and broadcasts(device)
        and device.supports_derivatives(_BACKPROP)
    ):
        return "backprop"  # even for a sparse observable, which is read from the state
    if method == "best" and device.supports_derivatives(_BACKPROP, tape):
        return "backprop"
    only_expectations = all(isinstance(each, kinds.ExpectationMP) for each in tape.measurements)
    if (
        device.name == "default.qubit"
        and method == "adjoint"
        and not (only_expectations or tape.shots)
    ):
        return "backprop"  # for a state, its adjoint method gives values to the wrong gates
    observables = (each.obs for each in tape.measurements if each.obs is not None)
    if not any(needs_gradient(each) and pauli_terms(each) is None for each in observables):
        return method
    if method == "adjoint":
        raise ValueError(
            'diff_method="adjoint" gives no gradient to a trainable observable here. Use "best".'
        )
    return "parameter-shift" if method == "best" else method


def _is_mishandled(operation: Operator) -> bool:
    """Tell whether PennyLane may change, drop or miscount a tensor or a batch inside it."""
    base = unwrapped(operation)
    if (
        isinstance(base, qml.ops.Evolution)
        and not _is_mishandled(base.base)
        and parts_of(base) is None
    ):
        return False  # a gradient rule can shift its time, and could not its matrix
    return is_compound(operation) and (
        holds_tensors(operation) or coefficient_rows(operation) is not None
    )


def with_plain_operations(tape: QuantumScript, device: Device) -> QuantumScript:
    """Return a tape whose batch size and parameters are what PennyLane says they are."""
    for operation in tape.operations:
        check_keeps_gradient(operation)
    for measurement in tape.measurements:
        check_basis_is_fixed(measurement)
    if broadcasts(device):  # the gates below would change which wires come first
        tape = with_named_wires(tape, device.wires)
    return tape.copy(operations=list(without_arithmetic(tape.operations, _is_mishandled)))


def with_safe_gates(tape: QuantumScript, device: Device, method: Any) -> QuantumScript:
    """Swap in our embeddings, and split the gates that the device would differentiate wrongly."""
    operations: list[qml.operation.Operator] = []
    for operation, is_fresh in on_fresh_wires(tape.operations):
        is_loaded = method == "backprop" and not operations and is_taken_as_given(operation)
        is_a_reset = device.name == "default.mixed" and type(operation) is qml.StatePrep
        if not (is_loaded or (is_a_reset and not is_fresh)):
            operation = with_embedding(
                operation,
                lambda each, bare, fresh=is_fresh: placed(each, fresh and bare),  # type: ignore[misc]
            )
        operations.append(operation)
    has_adjoint = device.name.startswith(("lightning", "default.qubit")) and not tape.shots
    if is_transformed(device):  # other gates would get other noise
        return tape.copy(operations=operations)
    if method == "backprop":
        operations = list(for_backprop(operations))
        if device.name == "default.mixed":
            operations = list(with_diagonals_as_matrices(operations))
    elif has_adjoint and method in ("best", "adjoint"):
        operations = list(without_rot(lower(operations, takes_matrices(device))))
    return tape.copy(operations=operations)


def _is_plain(measurement: kinds.MeasurementProcess) -> bool:
    observable = measurement.obs
    if observable is None or not isinstance(measurement, kinds.StateMeasurement):
        return True
    return observable.pauli_rep is not None and all(map(np.isscalar, values_of(observable)))


def with_safe_measurements(
    tape: QuantumScript, device: Device, method: Any
) -> tuple[QuantumScript, Finish]:
    """Work around measurements that the device gets wrong; the tape must have its final rows."""
    is_mixed = device.name == "default.mixed" and not (device.readout_err or is_transformed(device))
    if is_mixed and method == "backprop":
        return _by_density_matrix(tape)
    if (
        device.name == "default.qubit"
        and method == "backprop"
        and not all(map(_is_plain, tape.measurements))
    ):
        return _by_state(tape)
    is_state = [type(each) for each in tape.measurements] == [kinds.StateMP]
    if is_state and not is_pennylanes_own(device):  # Cirq and Braket drop global phases
        gates, phase = without_global_phase(tape.operations)
        return tape.copy(operations=gates), lambda state: torch.as_tensor(state) * phase
    return tape, lambda result: result


def _read_by(tape: QuantumScript, measure: Callable[[Any], list[torch.Tensor]]) -> Finish:
    observables = [each.obs for each in tape.measurements if each.obs is not None]
    rows = tape.batch_size or max((coefficient_rows(each) or 0 for each in observables), default=0)

    def finish(result: Any) -> Any:
        results = [
            (each.expand(rows, *each.shape[1:]) if len(each) < rows else each) if rows else each[0]
            for each in measure(torch.as_tensor(result))
        ]
        return results[0] if len(results) == 1 else tuple(results)

    return finish


def _by_density_matrix(tape: QuantumScript) -> tuple[QuantumScript, Finish]:
    """``default.mixed``'s own measurements have NaN gradients wherever a probability is 0."""
    if any(isinstance(each, qml.ops.MidMeasure) for each in tape.operations):
        tape = deferred(tape)
    wires = tuple(dict.fromkeys(wire for each in tape.measurements for wire in each.wires))

    def measure(matrices: torch.Tensor) -> list[torch.Tensor]:
        matrices = matrices.reshape(-1, *[2 ** len(wires)] * 2)
        return [measure_densities(matrices, wires, each) for each in tape.measurements]

    return tape.copy(measurements=[qml.density_matrix(wires)]), _read_by(tape, measure)


def _by_state(tape: QuantumScript) -> tuple[QuantumScript, Finish]:
    """``default.qubit`` mistakes an observable's rows, and loses its eigenvectors' gradient."""
    if any(isinstance(each, qml.ops.MidMeasure) for each in tape.operations):
        tape = deferred(tape)
    wires = all_wires(tape).labels

    def measure(states: torch.Tensor) -> list[torch.Tensor]:
        states = states.reshape(-1, 2 ** len(wires)).to(torch.complex128)
        return measure_states(states, wires, tape.measurements)

    return tape.copy(measurements=[kinds.StateMP(qml.wires.Wires(wires))]), _read_by(tape, measure)
