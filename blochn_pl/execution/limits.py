"""Errors for what a route cannot do, in place of a silently incomplete result."""

from collections.abc import Iterable
from typing import Any

import pennylane as qml
import torch
from pennylane.devices import Device
from pennylane.exceptions import DeviceError
from pennylane.measurements import MutualInfoMP, PurityMP, VnEntropyMP
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript

from ..geometry.arrays import is_traced
from .stacked.decomposition import needs_gradient, unwrapped

_NOT_LINEAR = (PurityMP, VnEntropyMP, MutualInfoMP)
USE_BACKPROP = (
    'Use the "backprop" route: the device "default.qubit", no shots, and diff_method="backprop".'
)


def check_first_order(route: str, cotangents: Iterable[torch.Tensor]) -> None:
    """Call this in a backward pass, where torch records only for ``create_graph=True``."""
    if torch.is_grad_enabled() or any(map(is_traced, cotangents)):
        raise RuntimeError(
            f'The "{route}" route gives neither second derivatives (create_graph=True) '
            f"nor batched ones. {USE_BACKPROP}"
        )


def check_not_traced(tensors: Iterable[torch.Tensor], device: Device) -> None:
    if any(map(is_traced, tensors)):
        raise RuntimeError(f"torch.func cannot trace a run on {device.name}. {USE_BACKPROP}")


def check_no_channels(operations: Iterable[Operator]) -> None:
    """Call this for Lightning."""
    for operation in operations:
        if isinstance(getattr(operation, "base", operation), Channel):
            raise DeviceError(
                f"{operation.name} is a noise channel, and Lightning holds pure states only. "
                'Use the device "default.mixed".'
            )


def check_rule_applies(tape: QuantumScript, method: Any) -> None:
    """Refuse what PennyLane's shift rules would differentiate wrongly, or fail on obscurely."""
    for operation in map(unwrapped, tape.operations):
        is_wide_matrix = isinstance(operation, qml.QubitUnitary) and len(operation.wires) > 1
        if is_wide_matrix and needs_gradient(operation):
            raise ValueError(
                f"diff_method={method!r} gives no gradient to a matrix, or to an exponential of "
                f"terms that do not commute, on the wires {list(operation.wires)}. Write it as "
                "rotations or qml.TrotterProduct, or use a gradient_device."
            )
    for measurement in tape.measurements if method in ("best", "parameter-shift") else ():
        if isinstance(measurement, _NOT_LINEAR):
            raise ValueError(
                f"The parameter-shift rule is wrong for {measurement}, which is not linear in the "
                'state. Use diff_method="finite-diff", or a gradient_device.'
            )
