"""The two kinds of thing a layer embeds: amplitudes, and sphere angles."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import pennylane as qml
import torch
from pennylane.operation import Operator

from ..geometry.arrays import is_traced
from ..geometry.checks import check_angles
from ..geometry.decoding import decode
from ..geometry.encoding import encode
from ..geometry.spheres import Angles
from ..templates.amplitude import BlochNAmplitudeEmbedding
from ..templates.embedding import BlochNEmbedding

Change: TypeAlias = Callable[[torch.Tensor], torch.Tensor]


class _Batch:
    """Tensors that share their leading axes."""

    @property
    def tensors(self) -> list[torch.Tensor]:
        raise NotImplementedError

    def map(self, change: Change) -> Self:
        raise NotImplementedError

    @property
    def batch_shape(self) -> torch.Size:
        return self.tensors[0].shape[:-1]

    def flat(self) -> Self:
        """Merge the leading axes into one."""
        count = math.prod(self.batch_shape)
        return self.map(lambda tensor: tensor.reshape(count, tensor.shape[-1]))


@dataclass(frozen=True)
class Amplitudes(_Batch):
    """Unit rows in double precision, the fidelity they need, and the dtype they came in."""

    rows: torch.Tensor
    fidelity: float
    dtype: torch.dtype

    @property
    def tensors(self) -> list[torch.Tensor]:
        return [self.rows]

    def map(self, change: Change) -> Self:
        return replace(self, rows=change(self.rows))

    def operation(self, wires: Sequence[Any]) -> Operator:
        return BlochNAmplitudeEmbedding(self.rows, wires, normalize=True, fidelity=self.fidelity)

    def states(self, n_wires: int) -> torch.Tensor:
        if self.fidelity == 1:
            return self.rows
        with qml.QueuingManager.stop_recording():
            return self.operation(range(n_wires)).data[0]


@dataclass(frozen=True)
class SphereAngles(_Batch):
    """Angles of one shape, and the dtype they came in."""

    angles: Angles
    dtype: torch.dtype

    @property
    def tensors(self) -> list[torch.Tensor]:
        return [each for each in self.angles[:2] if each is not None]

    def map(self, change: Change) -> Self:
        theta, phi, spheres = self.angles
        changed = Angles(change(theta), None if phi is None else change(phi), spheres)
        return replace(self, angles=changed)

    def operation(self, wires: Sequence[Any]) -> Operator:
        return BlochNEmbedding(*self.angles, wires=wires)

    def states(self, n_wires: int) -> torch.Tensor:
        return decode(*self.angles, n_wires=n_wires)


Source: TypeAlias = Amplitudes | SphereAngles


class ExactAngles(Angles):
    """Angles that remember their amplitudes, which have a derivative where angles have none."""

    _amplitudes: Amplitudes | None = None
    _as_made: Sequence[torch.Tensor] = ()

    @classmethod
    def of(cls, amplitudes: Amplitudes, n_wires: int) -> Self:
        states = amplitudes.flat().states(n_wires).reshape(amplitudes.rows.shape)
        values = [each.to(amplitudes.dtype) for each in encode(states)[:2] if each is not None]
        angles = cls(*values)
        angles._amplitudes, angles._as_made = amplitudes, [each.detach().clone() for each in values]
        return angles

    def amplitudes(self) -> Amplitudes | None:
        """Return the amplitudes, unless the angles were since replaced or changed in place."""
        pairs: Iterable[tuple[Any, Any]] = zip((self.theta, self.phi), self._as_made, strict=False)
        unchanged = all(is_traced(now) or torch.equal(now, made) for now, made in pairs)
        return self._amplitudes if unchanged else None


def source_of(angles: Any, n_wires: int) -> Source:
    """Check what an encoder returned."""
    if not isinstance(angles, Angles):
        raise ValueError(f"encoder must return blochn_pl.Angles, got {type(angles).__name__}")
    (theta, phi, spheres), _ = check_angles(*angles, n_wires)
    if isinstance(angles, ExactAngles) and (amplitudes := angles.amplitudes()):
        return amplitudes
    theta = torch.as_tensor(theta)
    if phi is not None:
        theta, phi = torch.broadcast_tensors(theta, torch.as_tensor(phi))
    return SphereAngles(Angles(theta, phi, spheres), theta.dtype)
