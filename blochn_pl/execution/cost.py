"""What a step would send, counted by running it against stand-ins that send nothing."""

import collections
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device
from pennylane.devices.qubit.sampling import get_num_shots_and_executions
from pennylane.operation import Channel, Operator, StatePrepBase
from pennylane.tape import QuantumScript

from ..simulator.kernels.registers import Kernels
from ..simulator.lowering.arithmetic import tensors_of
from ..simulator.lowering.decomposition import parts_of
from ..simulator.lowering.wire_order import with_named_wires
from ..simulator.results import as_tensors, leaves
from ..simulator.simulate import Simulator
from .backprop import run_backprop
from .jobs.proxy import Proxy
from .per_row import run_circuits, split_rows
from .routes import Setup, simulate

_TAKEN_WHOLE = (StatePrepBase, qml.QubitUnitary, qml.ControlledQubitUnitary, Channel)


class Cost(NamedTuple):
    """What one step sends to a device. Shots and CNOTs are summed over all the circuits."""

    circuits: int
    shots: int
    cnots: int


def count_cnots(operation: Operator) -> int:
    """Count a gate as its decomposition. A state or matrix that a simulator is given has none."""
    if len(operation.wires) < 2 or isinstance(operation, _TAKEN_WHOLE):
        return 0
    if operation.name in ("CNOT", "CZ", "CY"):
        return 1
    return sum(map(count_cnots, parts_of(operation) or ()))


class Tally:
    """A running count."""

    def __init__(self) -> None:
        self.total = Cost(0, 0, 0)

    def add(self, tape: QuantumScript, circuits: int, shots: int) -> None:
        own = circuits, shots, circuits * sum(map(count_cnots, tape.operations))
        self.total = Cost(*map(sum, zip(self.total, own, strict=True)))


class CountingProxy(Proxy):
    """Counts each circuit ``repeats`` times, as the device would get it, and answers with zeros."""

    def __init__(self, device: Device, tally: Tally, repeats: int = 1) -> None:
        super().__init__(device)
        self._tally, self._repeats = tally, repeats
        self._null = qml.device("null.qubit", wires=device.wires)

    def preprocess_transforms(self, execution_config: Any = None) -> Any:
        real = self.device.preprocess_transforms(execution_config)
        if execution_config.use_device_gradient and execution_config.gradient_method != "backprop":
            return real

        # The circuits go on as they came, since a plugin's own steps expect its own results.
        @qml.transform
        def count(tape: QuantumScript) -> Any:
            self._count(real((tape,))[0])
            return [tape], lambda results: results[0]

        return qml.CompilePipeline(count)

    def _count(self, tapes: Sequence[QuantumScript], once_each: bool = False) -> None:
        for tape in tapes:
            if once_each or isinstance(self.device, qml.devices.LegacyDeviceFacade):
                circuits, shots = 1, tape.shots.total_shots or 0
            else:
                circuits, shots = get_num_shots_and_executions(tape)
            self._tally.add(tape, self._repeats * circuits, self._repeats * shots)

    def call(self, method: str, circuits: Any, *arguments: Any) -> Any:
        config = arguments[-1]
        if (
            config.use_device_gradient
            and config.gradient_method != "backprop"
            and "execute" in method
        ):
            self._count(circuits, once_each=method != "execute")
        return getattr(self._null, method)(circuits, *arguments[:-1])


class CountingSimulator(Simulator):
    """Counts each circuit as a machine would get it, and answers with zeros."""

    def __init__(self, real: Simulator, tally: Tally) -> None:
        vars(self).update(vars(real), rng=np.random.default_rng(0))
        self._tally = tally

    def run(self, tapes: Sequence[QuantumScript], on_any_wires: bool = False) -> list[Any]:
        for tape in tapes[:1]:
            self.lower(tape, on_any_wires)  # it may be for another route
        for tape in tapes:
            self._tally.add(tape, *get_num_shots_and_executions(tape))
        named = [with_named_wires(tape, self.device.wires) for tape in tapes]
        return as_tensors(list(qml.device("null.qubit").execute(named)))


class CountingKernels(Kernels):
    """Counts the stacks that Lightning's tracker would, and answers with uniform ones."""

    is_open = False

    def __init__(self, kernels: Kernels, tally: Tally) -> None:
        self.device, self.on_gpu, self._tally = kernels.device, kernels.on_gpu, tally

    def run(self, tape: QuantumScript, derivative: bool = False) -> np.ndarray:
        if derivative:
            return np.zeros(len(tape.trainable_params))
        self._tally.add(tape, 1, 0)
        return np.full(len(tape[0].data[0]), len(tape[0].data[0]) ** -0.5)


def _alike(rows: Sequence[QuantumScript]) -> list[tuple[QuantumScript, int]]:
    """Return one of each set of rows that have the same gates but for angles, and its size."""
    differing = [i for i, each in enumerate(rows[0].operations) if each is not rows[-1][i]]
    examples, counts = {}, collections.Counter[Any]()
    for row in rows:
        parts = (parts_of(row[i]) or () for i in differing)
        key = tuple((gate.name, gate.wires) for part in parts for gate in part)
        examples[key] = row
        counts[key] += 1
    return [(examples[key], count) for key, count in counts.items()]


class CountingRoutes:
    """The routes, with a stand-in for the device on each."""

    def __init__(self, simulator_for: Callable[[QuantumScript, Setup], Simulator]) -> None:
        self._simulator_for, self._tally = simulator_for, Tally()
        self._runs: list[tuple[QuantumScript, Any]] = []

    def stacked(self, tape: QuantumScript, setup: Setup) -> None:
        simulator = self._simulator_for(tape, setup)
        if simulator.is_tracked:
            simulator = CountingSimulator(simulator, self._tally)
        else:
            simulator.kernels = CountingKernels(simulator.kernels, self._tally)
        self._runs.append((tape, simulate(tape, setup, simulator)[0]))

    def backprop(self, tape: QuantumScript, setup: Setup) -> None:
        run_backprop(
            tape, setup.device, dict(setup.options), CountingProxy(setup.device, self._tally)
        )

    def by_rows(self, tape: QuantumScript, setup: Setup, obstacle: str) -> None:
        for row, repeats in _alike(split_rows(tape, setup.device, setup.diff_method)[0]):
            proxy = CountingProxy(setup.device, self._tally, repeats)
            self._runs.append(
                (row, run_circuits([row], proxy, setup.diff_method, dict(setup.options)))
            )

    def total(self) -> Cost:
        """Run the backward passes too, as far as the circuits' own parameters."""
        for tape, result in self._runs:
            outputs = [each for each in leaves(result) if each.requires_grad]
            parameters = [each for each in tensors_of(tape) if each.requires_grad]
            if outputs and parameters:
                ones = list(map(torch.ones_like, outputs))
                torch.autograd.grad(outputs, parameters, ones, retain_graph=True, allow_unused=True)
        return self._tally.total
