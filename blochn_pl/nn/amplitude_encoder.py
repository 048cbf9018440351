"""Data as amplitudes."""

from typing import Any

import torch

from ..execution.sources import Amplitudes, ExactAngles
from ..geometry.checks import ON_ZERO, check_fidelity, check_option, check_padding, pad, unit_rows
from ..geometry.spheres import Angles, check_dense
from .checkpoint import SphereModule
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
        pad_with: complex = 0.0,
        on_zero: str = "raise",
        fidelity: float = 1.0,
    ) -> None:
        super().__init__(n_wires)
        check_dense(self.n_wires)
        check_option(on_zero, "on_zero", ON_ZERO)
        self.pad_with = check_padding(pad_with)
        self.on_zero = on_zero
        self.fidelity = check_fidelity(fidelity)

    def _amplitudes(self, features: torch.Tensor) -> Amplitudes:
        rows = pad(features, self.n_wires, self.pad_with, "features")
        return Amplitudes(unit_rows(rows, self.on_zero), self.fidelity, rows.real.dtype)

    @torch.compiler.disable
    def forward(self, features: Any) -> Angles:
        amplitudes = self._amplitudes(as_features(features, self.signature))
        return ExactAngles.of(amplitudes, self.n_wires)

    def extra_repr(self) -> str:
        names = ("n_wires", "pad_with", "on_zero", "fidelity")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
