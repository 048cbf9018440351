"""The one place that chooses how a batch is run."""

import warnings
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import pennylane as qml
import torch
from pennylane.devices import Device
from pennylane.measurements import StateMP
from pennylane.tape import QuantumScript

from ..geometry.checks import check_not_jit_tracing
from .backprop import run_backprop
from .lightning_internals import uses_mpi
from .limits import check_no_channels
from .locking import exclusive
from .per_row import run_circuits, split_rows, tensors_of
from .proxy import Proxy
from .quirks import broadcasts, is_lightning, is_pennylanes_own, is_transformed, settled_method
from .stacked.lowering import NotStackableError
from .stacked.registers import Simulator
from .stacked.route import run_stacked


class Setup(NamedTuple):
    """How a tape is to be run: a QNode's settings, without its function."""

    device: Device
    diff_method: Any = "best"
    options: Mapping[str, Any] = MappingProxyType({})  # for qml.execute
    transforms: qml.CompilePipeline | None = None


def obstacle_to_stacking(tape: QuantumScript, setup: Setup) -> str | None:
    """Return why the rows cannot run as one state and what to do about it, or ``None``."""
    device, method = setup.device, setup.diff_method
    if tape.shots:
        return "each row needs its own shots. Train without shots, and sample afterwards"
    if method not in ("best", "adjoint", None):
        return f'diff_method={method!r} takes no batch. Use "best"'
    if broadcasts(device):
        return 'its adjoint method takes no batch. Use diff_method="best", or "lightning.qubit"'
    if not is_lightning(device):
        return 'it takes no batch. Use "lightning.qubit"'
    if is_transformed(device):
        return "a transform is attached to it. Apply that transform to the QNode instead"
    if uses_mpi(device):
        return "its state is spread over MPI ranks. Without mpi=True the batch runs whole"
    return None


class Engine:
    """Runs tapes, and remembers the route of the last one. It holds nothing worth saving."""

    def __init__(self) -> None:
        self.route: str | None = None
        self._simulator: Simulator | None = None
        self._has_warned = False

    def run(self, tape: QuantumScript, setup: Setup) -> Any:
        """Return the tape's result as ``qml.execute`` would, in tensors."""
        check_not_jit_tracing("a quantum circuit")
        with exclusive():
            if not setup.transforms:
                return self._run_one(tape, setup)
            parameters = tape.get_parameters(trainable_only=False)
            tape.trainable_params = sorted(qml.math.get_trainable_indices(parameters))
            tapes, join = setup.transforms((tape,))
            return join(tuple(self._run_one(each, setup) for each in tapes))[0]

    def _run_one(self, tape: QuantumScript, setup: Setup) -> Any:
        obstacle = obstacle_to_stacking(tape, setup)
        if obstacle is None:
            try:
                result, self.route = run_stacked(tape, self._simulator_for(setup.device))
                return result
            except NotStackableError as reason:
                obstacle = str(reason)
        if tape.batch_size == 0:
            return _no_rows(tape, setup.device)
        method = settled_method(tape, setup.device, setup.diff_method)
        if method == "backprop":
            self.route = "backprop"
            return run_backprop(tape, setup.device, dict(setup.options))
        return self._run_rows(tape, setup._replace(diff_method=method), obstacle)

    def _simulator_for(self, device: Device) -> Simulator:
        if self._simulator is None or self._simulator.device is not device:
            self._simulator = Simulator(device)
        return self._simulator

    def _run_rows(self, tape: QuantumScript, setup: Setup, obstacle: str) -> Any:
        device, method, options = setup.device, setup.diff_method, dict(setup.options)
        if is_lightning(device):
            check_no_channels(tape.operations)
        if not (torch.is_grad_enabled() and any(each.requires_grad for each in tensors_of(tape))):
            method, options = None, options | {"device_vjp": False, "grad_on_execution": "best"}
        tapes, join = split_rows(tape, device, method)
        self.route = "per-row" if tapes[0].batch_size is None else "broadcast"
        if len(tapes) > 1 and is_pennylanes_own(device) and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{device.name} runs this batch row by row, which is far slower: {obstacle}.",
                stacklevel=2,
            )
        return join(run_circuits(tapes, Proxy(device), method, options))


def _no_rows(tape: QuantumScript, device: Device) -> Any:
    """Return the empty result, tied to the graph so that gradients are zero, not missing."""
    zero = sum((each.real.sum().cpu() * 0 for each in tensors_of(tape)), torch.zeros(()))
    results = []
    for shots in tape.shots or [None]:
        own = []
        for measurement in tape.measurements:
            shape = measurement.shape(shots, len(device.wires or tape.wires))
            is_density = device.name == "default.mixed" and type(measurement) is StateMP
            dtype = torch.complex128 if measurement.numeric_type is complex else torch.float64
            own.append(torch.zeros(0, *shape * (1 + is_density), dtype=dtype) + zero)
        results.append(own[0] if len(own) == 1 else tuple(own))
    return tuple(results) if tape.shots.has_partitioned_shots else results[0]
