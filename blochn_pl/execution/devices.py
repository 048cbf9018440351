"""A layer's devices: made from a name, resized for a stacked batch, and safe to copy."""

import contextlib
import copy
from typing import Any

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript

from .lightning_internals import uses_mpi, without_state

STACKING = ("lightning.qubit", "lightning.kokkos", "lightning.gpu")
_GROWING = (*STACKING, "default.qubit", "default.mixed")


class Devices:
    """Holds the device that the user chose, and others like it in the sizes that stacks need."""

    def __init__(self, choice: Any, n_wires: int, fixed_wires: bool) -> None:
        if isinstance(choice, qml.devices.LegacyDevice) and not isinstance(choice, Device):
            choice = qml.devices.LegacyDeviceFacade(choice)
        if not isinstance(choice, (str, Device)):
            raise ValueError(f"qdevice must be a PennyLane device or its name, got {choice!r}")
        self._name = choice if isinstance(choice, str) else None
        # A device without set wires has room for deferred measurements and work wires.
        self._size = None if self._name in _GROWING and not fixed_wires else n_wires
        self._resized: dict[int, Device] = {}
        self.chosen: Device = self._make() if isinstance(choice, str) else choice
        wires = self.chosen.wires
        if wires is not None and (len(wires) < n_wires or (fixed_wires and len(wires) > n_wires)):
            expected = (
                'exactly {} wires for readout="state"' if fixed_wires else "at least {} wires"
            )
            raise ValueError(f"qdevice must have {expected.format(n_wires)}, got {len(wires)}")
        self.wires = tuple(range(n_wires) if wires is None else wires[:n_wires])

    def _make(self) -> Device:
        try:
            return qml.device(self._name, wires=self._size)
        except qml.exceptions.DeviceError as error:
            raise ValueError(f"qdevice={self._name!r} could not be loaded: {error}") from error

    @property
    def can_stack(self) -> bool:
        return self.chosen.name in STACKING and not uses_mpi(self.chosen)

    @property
    def on_gpu(self) -> bool:
        return self.chosen.name == "lightning.gpu"

    def run(self, tape: QuantumScript, n_wires: int, derivative: bool = False) -> Any:
        """Run a tape on a device like the chosen one, but of ``n_wires`` wires."""
        if n_wires not in self._resized:
            self._resized[n_wires] = type(self.chosen)(wires=n_wires, c_dtype=self.chosen.c_dtype)
        device = self._resized[n_wires]
        device.tracker = self.chosen.tracker
        if derivative:
            return device.compute_derivatives([tape], ExecutionConfig(gradient_method="adjoint"))[0]
        return device.execute([tape])[0]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Devices":
        twin = copy.copy(self)
        with contextlib.suppress(TypeError):  # a plugin's live connection is shared instead
            twin.chosen = copy.deepcopy(twin.chosen, memo)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        chosen = None if self._name else without_state(self.chosen)
        return vars(self) | {"chosen": chosen, "_resized": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._name:
            self.chosen = self._make()
