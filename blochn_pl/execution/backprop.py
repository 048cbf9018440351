"""The route on which torch differentiates the simulator itself: one broadcast circuit."""

from typing import Any

import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from .quirks import with_safe_gates, with_safe_measurements
from .results import as_tensors


def run_backprop(
    tape: QuantumScript, device: Device, options: dict[str, Any], stand_in: Device | None = None
) -> Any:
    tape = with_safe_gates(tape, device, "backprop")
    tape, finish = with_safe_measurements(tape, device, "backprop")
    (result,) = qml.execute([tape], stand_in or device, "backprop", interface="torch", **options)
    return as_tensors(finish(result))
