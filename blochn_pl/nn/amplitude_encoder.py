"""Data as amplitudes."""

from typing import Any

import torch

from ..circuits.budget import Budget
from ..circuits.kept.preparations import as_preparations
from ..geometry.arrays import constant
from ..geometry.checks import ON_ZERO, check_option, check_padding, pad, unit_rows
from ..geometry.spheres import Angles, check_dense
from ..templates.features import check_preparations, shortened
from .checkpoint import SphereModule
from .encoded import Amplitudes, ExactAngles
from .inputs import as_features


class AmplitudeEncoder(SphereModule):
    """Map data of shape ``(..., n_features)`` to the angles of its normalised amplitudes.

    A :class:`BlochNLayer` that gets these angles works from the amplitudes behind them, so its
    gradients are exact on sparse data too, where those of :func:`~blochn_pl.encode` are not.
    It also takes :class:`~blochn_pl.Preparations`, whose circuits the layer then sends.

    Args:
        n_wires: The number of wires.
        pad_with: The value that fills each row up to ``2**n_wires``.
        on_zero: ``"raise"`` refuses an all-zero row; ``"ground"`` maps it to |0...0>.
        fidelity: The least squared overlap with each row. Below 1, each row becomes the state
            of a shorter circuit, and the data must not need gradients, unless the layer has a
            ``gradient_device``. The same holds for the next two.
        coupling_map: The machine's wiring, as for :class:`~blochn_pl.BlochNAmplitudeEmbedding`,
            but in positions from 0 to ``n_wires - 1``.
        max_cnots: Asks for the best fidelity within this many CNOTs.

    >>> AmplitudeEncoder(2)(torch.rand(5, 3)).theta.shape
    torch.Size([5, 3])
    """

    coupling_map: Any = None  # for pickles of format 1
    max_cnots: int | None = None

    def __init__(
        self,
        n_wires: int,
        *,
        pad_with: Any = 0.0,
        on_zero: str = "raise",
        fidelity: float = 1.0,
        coupling_map: Any = None,
        max_cnots: int | None = None,
    ) -> None:
        super().__init__(n_wires)
        check_dense(self.n_wires)
        check_option(on_zero, "on_zero", ON_ZERO)
        self.pad_with = check_padding(pad_with)
        self.on_zero = on_zero
        budget = Budget.checked(fidelity, max_cnots, coupling_map, range(self.n_wires))
        self.fidelity, self.max_cnots, self.coupling_map = budget

    def _budget(self) -> Budget:
        return Budget.checked(self.fidelity, self.max_cnots, self.coupling_map, range(self.n_wires))

    def _amplitudes(self, features: Any, like: torch.Tensor | None = None) -> Amplitudes:
        """Return the unit rows; whole numbers and compiled rows take the precision of ``like``."""
        budget = self._budget()
        if (known := as_preparations(features)) is not None:
            check_preparations(known, self.n_wires, budget)
            like = torch.empty(0) if like is None else like
            return Amplitudes(
                torch.tensor(known.states, device=like.device), like.dtype, budget, known
            )
        rows = pad(as_features(features, like), self.n_wires, self.pad_with, "features")
        states = unit_rows(rows, self.on_zero)
        if known := shortened(states.flatten(0, -2) if states.ndim > 2 else states, budget):
            states = constant(known.states.reshape(states.shape), states)
        return Amplitudes(states, rows.real.dtype, budget, known)

    @torch.compiler.disable
    def forward(self, features: Any) -> Angles:
        return ExactAngles.of(self._amplitudes(features))

    def extra_repr(self) -> str:
        names = ("n_wires", "pad_with", "on_zero", "fidelity", "max_cnots", "coupling_map")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
