"""How a batch is run: the choice of route."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import torch
from pennylane.operation import Operator

from ..geometry.arrays import is_traced, widen
from ..geometry.checks import check_option
from ..geometry.spheres import check_count
from .devices import Devices
from .lightning_internals import takes_matrices
from .ordinary import choose_method, run_circuits
from .program import Program, program_of
from .readout import Readout, check_readout
from .sources import Source
from .stacked import evolve

_DIFF_METHODS = ("best", "backprop", "adjoint", "parameter-shift", "finite-diff", "spsa", "device")
_USE_BACKPROP = (
    'Use the "backprop" route: qdevice="default.qubit", no shots, and diff_method="backprop".'
)


class Runner:
    """A layer's device, readout and gradient method, and the route of its last batch."""

    def __init__(
        self, n_wires: int, readout: Any, qdevice: Any, shots: int | None, diff_method: Any
    ) -> None:
        if isinstance(diff_method, str) and "hadamard" not in diff_method:
            check_option(diff_method, "diff_method", _DIFF_METHODS)
        choice = check_readout(readout)
        self.devices = Devices(qdevice, n_wires, fixed_wires=choice == "state")
        self.readout = Readout(choice, self.devices.wires)
        self.diff_method = diff_method
        self.route: str | None = None
        self.set_shots(self.devices.chosen.shots.total_shots if shots is None else shots)

    def set_shots(self, shots: int | None) -> None:
        if shots is not None and self.readout.kind == "state":
            raise ValueError(f'readout="state" needs shots=None, got shots={shots}')
        self.shots = None if shots is None else check_count(shots, "shots")

    def run(self, source: Source, trace: Callable[[torch.device], list[Operator]]) -> torch.Tensor:
        """Run a batch with one axis; ``trace`` gives the ansatz with its weights in a place."""
        device, method, place = self.devices.chosen, self.diff_method, source.tensors[0].device
        may_stack = (
            self.devices.can_stack
            and method in ("best", "adjoint")
            and not (self.shots or self.readout.needs_device)
        )
        method = method if may_stack else choose_method(device, self.readout, self.shots, method)
        place = place if method == "backprop" and place.type != "mps" else torch.device("cpu")
        source, ansatz = source.map(lambda each: widen(each.to(place))), trace(place)
        tensors = source.tensors + [x for op in ansatz for x in op.data if torch.is_tensor(x)]
        if not source.batch_shape[0]:
            return self._no_rows(tensors)
        if method == "backprop":
            self.route = "backprop"
            return self._run_circuits([source], ansatz, method)[0]

        if any(map(is_traced, tensors)):
            raise RuntimeError(f"torch.func cannot trace a run on {device.name}. {_USE_BACKPROP}")
        if may_stack and (
            program := program_of(ansatz, self.devices.wires, takes_matrices(device))
        ):
            outputs = self.readout.of_states(self._evolve(source, program))
        else:
            if any(operation.batch_size is not None for operation in ansatz):
                raise ValueError(f"ansatz must not hold batched parameters here. {_USE_BACKPROP}")
            self.route = "per-row"
            rows = [source.map(itemgetter(index)) for index in range(source.batch_shape[0])]
            outputs = torch.stack(self._run_circuits(rows, ansatz, method))
        return _FirstOrderOnly.apply(outputs, self.route)

    def _evolve(self, source: Source, program: Program) -> torch.Tensor:
        states = source.states(len(self.devices.wires))
        count, length = states.shape
        self.route = "basis" if program.steps and count > length else "stacked"
        if not program.steps:
            return states.to(torch.complex128)
        if self.route == "stacked":
            return evolve(program, self.devices, states)
        images = evolve(program, self.devices, torch.eye(length, dtype=torch.float64))
        if states.is_complex():
            return states @ images
        product = states @ torch.view_as_real(images).flatten(1)
        return torch.view_as_complex(product.unflatten(1, (length, 2)))

    def _run_circuits(
        self, sources: list[Source], ansatz: list[Operator], method: Any
    ) -> list[torch.Tensor]:
        embeddings = [source.operation(self.devices.wires) for source in sources]
        return run_circuits(
            embeddings, ansatz, self.readout, self.devices.chosen, self.shots, method
        )

    def _no_rows(self, tensors: list[torch.Tensor]) -> torch.Tensor:
        """Return the empty result, tied to the graph so that gradients are zero, not missing."""
        zero = sum(each.real.sum().cpu() * 0 for each in tensors)
        is_state = self.readout.kind == "state"
        axes = 2 if is_state and self.devices.chosen.name == "default.mixed" else 1
        return torch.zeros(0, *[self.readout.size] * axes) * (1j if is_state else 1) + zero


class _FirstOrderOnly(torch.autograd.Function):
    """Refuse a second derivative that would come out silently incomplete."""

    @staticmethod
    def forward(ctx: Any, outputs: torch.Tensor, route: str) -> torch.Tensor:
        ctx.route = route
        return outputs.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, None]:
        if torch.is_grad_enabled() or is_traced(gradients[0]):
            raise RuntimeError(
                f'The "{ctx.route}" route gives neither second derivatives (create_graph=True) '
                f"nor batched ones. {_USE_BACKPROP}"
            )
        return gradients[0], None
