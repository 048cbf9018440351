"""Data as amplitudes."""

from typing import Any

import torch

from ..circuits.budget import Budget
from ..geometry.arrays import constant
from ..geometry.checks import ON_ZERO, check_fidelity, check_option, check_padding, pad, unit_rows
from ..geometry.spheres import Angles, check_dense
from ..templates.features import shortened
from .checkpoint import SphereModule
from .encoded import Amplitudes, ExactAngles
from .inputs import as_features


class AmplitudeEncoder(SphereModule):
    """Map data of shape ``(..., n_features)`` to the angles of its normalised amplitudes.

    A :class:`BlochNLayer` that gets these angles works from the amplitudes behind them, so its
    gradients are exact on sparse data too, where those of :func:`~blochn_pl.encode` are not.

    Args:
        n_wires: The number of wires.
        pad_with: The value that fills each row up to ``2**n_wires``.
        on_zero: ``"raise"`` refuses an all-zero row; ``"ground"`` maps it to |0...0>.
        fidelity: The least squared overlap with each row. Below 1, each row becomes the state
            of a shorter circuit, and the data must not need gradients.

    >>> AmplitudeEncoder(2)(torch.rand(5, 3)).theta.shape
    torch.Size([5, 3])
    """

    def __init__(
        self,
        n_wires: int,
        *,
        pad_with: Any = 0.0,
        on_zero: str = "raise",
        fidelity: float = 1.0,
    ) -> None:
        super().__init__(n_wires)
        check_dense(self.n_wires)
        check_option(on_zero, "on_zero", ON_ZERO)
        self.pad_with = check_padding(pad_with)
        self.on_zero = on_zero
        self.fidelity = check_fidelity(fidelity)

    def _amplitudes(self, features: Any, like: torch.Tensor | None = None) -> Amplitudes:
        rows = pad(as_features(features, like), self.n_wires, self.pad_with, "features")
        states, budget = unit_rows(rows, self.on_zero), Budget(check_fidelity(self.fidelity))
        known = (
            shortened(states.flatten(0, -2) if states.ndim > 1 else states, budget)
            if budget
            else None
        )
        if known:
            states = constant(known.states.reshape(states.shape), states)
        return Amplitudes(states, rows.real.dtype, budget, known)

    @torch.compiler.disable
    def forward(self, features: Any) -> Angles:
        return ExactAngles.of(self._amplitudes(features))

    def extra_repr(self) -> str:
        names = ("n_wires", "pad_with", "on_zero", "fidelity")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
