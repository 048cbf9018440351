"""The ordinary routes: PennyLane's own execution, on the user's device."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pennylane as qml
import torch
from pennylane.devices import Device, ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .lightning_internals import takes_matrices
from .lowering import lower, without_global_phase, without_products, without_rot
from .readout import Readout

_DTYPE_LOCK = threading.RLock()
_BACKPROP = ExecutionConfig(gradient_method="backprop")


@contextlib.contextmanager
def _double_precision() -> Iterator[None]:
    """PennyLane wraps Python floats, such as Lightning's results, in torch's default dtype."""
    with _DTYPE_LOCK:
        before = torch.get_default_dtype()
        torch.set_default_dtype(torch.float64)
        try:
            yield
        finally:
            torch.set_default_dtype(before)


def choose_method(device: Device, readout: Readout, shots: int | None, method: Any) -> Any:
    """Settle ``"best"`` where the route depends on it, or PennyLane would choose a wrong one."""
    if method == "best" and device.supports_derivatives(
        _BACKPROP, QuantumScript([], readout.measurements(), shots)
    ):
        return "backprop"
    if readout.is_trainable and method == "adjoint":
        raise ValueError(
            'diff_method="adjoint" gives no gradient to a trainable observable. Use "best".'
        )
    return "parameter-shift" if readout.is_trainable and method == "best" else method


def _safe_ansatz(
    ansatz: list[Operator], device: Device, shots: int | None, method: Any
) -> list[Operator]:
    if method == "backprop":
        return list(without_products(ansatz))
    has_adjoint = device.name.startswith(("lightning", "default.qubit")) and not shots
    if has_adjoint and method in ("best", "adjoint"):
        return list(without_rot(lower(ansatz, takes_matrices(device))))
    return ansatz


def run_circuits(
    embeddings: Sequence[Operator],
    ansatz: list[Operator],
    readout: Readout,
    device: Device,
    shots: int | None,
    method: Any,
) -> list[torch.Tensor]:
    """Run the ansatz after each embedding, all in one submission to the device."""
    ansatz, measurements = _safe_ansatz(ansatz, device, shots, method), readout.measurements()
    finish: Callable[[Any], torch.Tensor] = readout.join
    if device.name == "default.mixed" and method == "backprop" and not device.readout_err:
        # That device's own measurements have NaN gradients wherever a probability is 0.
        measurements, finish = [qml.density_matrix(readout.wires)], readout.of_density
    circuits = [([each, *ansatz], 1 + 0j) for each in embeddings]
    if readout.kind == "state" and not device.name.startswith(("default.", "lightning.")):
        circuits = [without_global_phase(gates) for gates, _ in circuits]
    tapes = [QuantumScript(gates, measurements, shots) for gates, _ in circuits]
    for tape in tapes:
        parameters = tape.get_parameters(trainable_only=False)
        tape.trainable_params = sorted(qml.math.get_trainable_indices(parameters))
    with _double_precision():
        results = map(finish, qml.execute(tapes, device, diff_method=method, interface="torch"))
        return [
            each if phase == 1 else each * phase
            for each, (_, phase) in zip(results, circuits, strict=True)
        ]
