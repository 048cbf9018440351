"""The ``BlochNLayer`` module."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import pennylane as qml
import torch
from pennylane.operation import Operator

from ..execution.runner import Runner
from ..execution.sources import Source, source_of
from ..geometry.checks import check_finite
from .amplitude_encoder import AmplitudeEncoder
from .checkpoint import SphereModule
from .inputs import as_features


class BlochNLayer(SphereModule):
    """Embed each row of ``(..., features)``, apply an ansatz, and read out ``(..., outputs)``.

    Gradients reach the inputs, the encoder and ``weights``. The output has the wider of the
    input's and the weights' precision, and lives where the input does.

    Args:
        n_wires: The number of wires.
        encoder: Any module that returns :class:`~blochn_pl.Angles`; by default
            ``AmplitudeEncoder(n_wires)``. For a :class:`BlochNState`, give no input.
        ansatz: Called as ``ansatz(weights, wires)`` at each forward pass; ``None`` for no ansatz.
        weight_shape: The shape of ``weights``; by default two layers of a PennyLane template.
        readout: ``"expval"`` for Z on each wire, ``"probs"``, ``"state"`` (a density matrix on
            ``default.mixed``), or a list of observables.
        qdevice: A PennyLane device, whose first ``n_wires`` wires are used, or its name.
        shots: The number of samples for each circuit; ``None`` for exact results.
        diff_method: As for a QNode.

    Attributes:
        weights: The ansatz's parameter, drawn from [0, 2 pi); ``None`` without an ansatz.
        route: How the last batch ran, or ``None`` before the first. ``"stacked"``: on Lightning,
            all rows as one state. ``"basis"``: likewise, but the basis states in place of more
            rows than that. ``"backprop"``: one broadcast circuit. ``"per-row"``: one circuit a row.

    >>> layer = BlochNLayer(4)
    >>> layer(torch.rand(5, 16)).shape, layer.route
    (torch.Size([5, 4]), 'stacked')
    """

    def __init__(
        self,
        n_wires: int,
        *,
        encoder: torch.nn.Module | None = None,
        ansatz: Callable[..., Any] | None = qml.StronglyEntanglingLayers,
        weight_shape: Sequence[int] | int | None = None,
        readout: str | Sequence[Operator] = "expval",
        qdevice: Any = "lightning.qubit",
        shots: int | None = None,
        diff_method: Any = "best",
    ) -> None:
        super().__init__(n_wires)
        self.encoder = AmplitudeEncoder(n_wires) if encoder is None else encoder
        if isinstance(self.encoder, SphereModule) and self.encoder.n_wires != self.n_wires:
            raise ValueError(f"encoder must have n_wires={n_wires}, got {self.encoder.n_wires}")
        self.ansatz = ansatz
        self._runner = Runner(self.n_wires, readout, qdevice, shots, diff_method)
        shape = _weight_shape(ansatz, weight_shape, self.n_wires)
        self.weights = None if shape is None else torch.nn.Parameter(torch.empty(shape))
        self.reset_parameters()

    @property
    def qdevice(self) -> qml.devices.Device:
        """The PennyLane device."""
        return self._runner.devices.chosen

    @property
    def route(self) -> str | None:
        return self._runner.route

    @property
    def shots(self) -> int | None:
        """The number of samples for each circuit; it can be set, say for evaluation."""
        return self._runner.shots

    @shots.setter
    def shots(self, shots: int | None) -> None:
        self._runner.set_shots(shots)

    def reset_parameters(self) -> None:
        if self.weights is not None:
            torch.nn.init.uniform_(self.weights, 0, 2 * math.pi)

    def extra_repr(self) -> str:
        return (
            f"n_wires={self.n_wires}, ansatz={getattr(self.ansatz, '__name__', self.ansatz)}, "
            f"readout={self._runner.readout.kind!r}, qdevice={self.qdevice.name!r}, "
            f"shots={self.shots}"
        )

    @torch.compiler.disable
    def forward(self, features: Any = None) -> torch.Tensor:
        source = self._encode(features)
        home, dtype = source.tensors[0].device, self._output_dtype(features, source)
        with qml.QueuingManager.stop_recording():  # autocast leaves double precision alone
            rows = self._runner.run(source.flat(), self._trace_ansatz)
        dtype = torch.promote_types(dtype, torch.complex64) if rows.is_complex() else dtype
        return rows.reshape((*source.batch_shape, *rows.shape[1:])).to(home, dtype)

    def _encode(self, features: Any) -> Source:
        if features is None:
            return source_of(self.encoder(), self.n_wires)
        if type(self.encoder) is AmplitudeEncoder:  # its angles would go unused
            like = self.signature if self.weights is None else self.weights
            return self.encoder._amplitudes(as_features(features, like))
        return source_of(self.encoder(features), self.n_wires)

    def _output_dtype(self, features: Any, source: Source) -> torch.dtype:
        if self.weights is None:
            return source.dtype
        if getattr(features, "dtype", None) == self.weights.dtype:
            return self.weights.dtype  # a model in half precision stays in it
        return torch.promote_types(source.dtype, self.weights.dtype)

    def _trace_ansatz(self, place: torch.device) -> list[Operator]:
        if self.ansatz is None or self.weights is None:
            return []
        weights = self.weights.to(place).double()
        check_finite(torch.atleast_2d(weights).flatten(1), "weights")
        with qml.queuing.AnnotatedQueue() as queue:
            self.ansatz(weights, list(self._runner.devices.wires))
        return qml.tape.QuantumScript.from_queue(queue).operations


def _weight_shape(ansatz: Any, given: Any, n_wires: int) -> tuple[int, ...] | None:
    if ansatz is None:
        if given is not None:
            raise ValueError(f"weight_shape must be None when ansatz is None, got {given!r}")
        return None
    if not callable(ansatz):
        raise ValueError(f"ansatz must be callable as ansatz(weights, wires), got {ansatz!r}")
    if given is None:
        try:
            return tuple(torch.Size(ansatz.shape(n_layers=2, n_wires=n_wires)))
        except (AttributeError, TypeError):
            raise ValueError(
                f"weight_shape must be given, since {ansatz!r} has no shape(n_layers, n_wires)"
            ) from None
    sizes = given if isinstance(given, Sequence) else [given]
    if not all(hasattr(size, "__index__") and size >= 0 for size in sizes):
        raise ValueError(f"weight_shape must be a tuple of sizes, got {given!r}")
    return tuple(sizes)
