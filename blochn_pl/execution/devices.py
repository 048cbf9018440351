"""A layer's device: made from a name, copied, and saved."""

import contextlib
import copy
from typing import Any

import pennylane as qml
from pennylane.devices import Device

from .lightning_internals import without_state

# Without set wires, these have room for deferred measurements and work wires.
_GROWING = (
    "lightning.qubit",
    "lightning.kokkos",
    "lightning.gpu",
    "default.qubit",
    "default.mixed",
)


def as_device(choice: Any, argument: str, n_wires: int | None, exact_width: bool = False) -> Device:
    """Return the device, or make one by its name with at least ``n_wires`` wires."""
    if isinstance(choice, Device):
        return choice
    if isinstance(choice, qml.devices.LegacyDevice):
        return qml.devices.LegacyDeviceFacade(choice)
    if not isinstance(choice, str):
        raise ValueError(f"{argument} must be a PennyLane device or its name, got {choice!r}")
    try:
        return qml.device(choice, wires=None if choice in _GROWING and not exact_width else n_wires)
    except qml.exceptions.DeviceError as error:
        raise ValueError(f"{argument}={choice!r} could not be loaded: {error}") from error


def copied(device: Any, memo: dict[int, Any]) -> Any:
    """Return a deep copy, or the device itself if it holds a live connection."""
    with contextlib.suppress(TypeError):
        return copy.deepcopy(without_state(device), memo)
    return device


def saved(device: Any) -> Any:
    """Return what a pickle keeps of a device."""
    return without_state(device)
