"""Errors for what a route cannot do, in place of a silently incomplete result."""

from collections.abc import Iterable

import torch
from pennylane.devices import Device
from pennylane.exceptions import DeviceError
from pennylane.operation import Channel, Operator

from ..geometry.arrays import is_traced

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
