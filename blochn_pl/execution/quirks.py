"""What each device is, what it gets wrong, and what is done about that."""

from collections.abc import Callable
from typing import Any

import pennylane as qml
import torch
from pennylane import measurements as kinds
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.preprocess import validate_device_wires
from pennylane.tape import QuantumScript

from ..geometry.arrays import is_variable
from ..templates.pennylane_internals import with_numbered_wires
from ..templates.placement import on_fresh_wires
from .embeddings import is_taken_as_given, placed, with_embedding
from .lightning_internals import kokkos_execution_space
from .readout import is_linear_in_density, measure_densities, wires_read
from .rewrites import (
    lower,
    with_diagonals_as_matrices,
    without_global_phase,
    without_products,
    without_rot,
)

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
    if method == "best" and device.supports_derivatives(_BACKPROP, tape):
        return "backprop"
    if not any(
        is_variable(value) for each in tape.observables for value in getattr(each, "data", ())
    ):
        return method
    if method == "adjoint":
        raise ValueError(
            'diff_method="adjoint" gives no gradient to a trainable observable here. Use "best".'
        )
    return "parameter-shift" if method == "best" else method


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
        operations = list(without_products(operations))
        if device.name == "default.mixed":
            operations = list(with_diagonals_as_matrices(operations))
    elif has_adjoint and method in ("best", "adjoint"):
        operations = list(without_rot(lower(operations, takes_matrices(device))))
    return tape.copy(operations=operations)


def with_safe_measurements(
    tape: QuantumScript, device: Device, method: Any
) -> tuple[QuantumScript, Finish]:
    """Work around measurements that the device gets wrong; the tape must have its final rows."""
    is_mixed = device.name == "default.mixed" and method == "backprop" and not device.readout_err
    if (
        is_mixed
        and all(map(is_linear_in_density, tape.measurements))
        and not is_transformed(device)
    ):
        return _by_density_matrix(tape, device)
    is_state = [type(each) for each in tape.measurements] == [kinds.StateMP]
    if is_state and not is_pennylanes_own(device):  # Cirq and Braket drop global phases
        gates, phase = without_global_phase(tape.operations)
        return tape.copy(operations=gates), lambda state: torch.as_tensor(state) * phase
    return tape, lambda result: result


def _by_density_matrix(tape: QuantumScript, device: Device) -> tuple[QuantumScript, Finish]:
    """``default.mixed``'s own measurements have NaN gradients wherever a probability is 0."""
    read = wires_read(tape, device.wires)
    wires = tuple(dict.fromkeys(wire for own in read for wire in own))

    def finish(matrices: Any) -> Any:
        matrices = torch.as_tensor(matrices).reshape(-1, *[2 ** len(wires)] * 2)
        results = [
            measure_densities(matrices, wires, *each)[0 if tape.batch_size is None else ...]
            for each in zip(tape.measurements, read, strict=True)
        ]
        return results[0] if len(results) == 1 else tuple(results)

    return tape.copy(measurements=[qml.density_matrix(wires)]), finish
