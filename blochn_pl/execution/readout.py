"""What a layer measures: as PennyLane measurements, and straight from final states."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse
import torch
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

from ..geometry.arrays import is_variable, to_numpy
from ..geometry.checks import check_option
from ..geometry.spheres import check_dense

READOUTS = ("expval", "probs", "state")
_MOST_TABLED_WIRES = 8


def check_readout(readout: Any) -> str | tuple[Operator, ...]:
    if isinstance(readout, (list, tuple)):
        if readout and all(isinstance(item, Operator) for item in readout):
            return tuple(readout)
        raise ValueError(f"readout must list one or more PennyLane observables, got {readout!r}")
    if isinstance(readout, Operator):
        return (readout,)
    check_option(readout, "readout", READOUTS)
    return readout


def _is_live(observable: Operator) -> bool:
    return any(map(torch.is_tensor, observable.data))


@functools.cache
def _z_signs(length: int) -> np.ndarray:
    return 1.0 - 2 * (np.arange(length)[:, None] >> np.arange(length.bit_length() - 1)[::-1] & 1)


def _z_values(probabilities: torch.Tensor) -> torch.Tensor:
    return probabilities @ torch.from_numpy(_z_signs(probabilities.shape[-1])).to(probabilities)


class Readout:
    """A checked ``readout`` on a layer's wires."""

    def __init__(self, choice: str | tuple[Operator, ...], wires: Sequence[Any]) -> None:
        self.kind = choice if isinstance(choice, str) else "observables"
        self._wires = list(wires)
        self._given = () if isinstance(choice, str) else choice
        self._matrices: dict[int, scipy.sparse.coo_matrix] = {}
        if self.kind in ("probs", "state"):
            check_dense(len(wires))
        self.size = {"expval": len(wires), "observables": len(choice)}.get(
            self.kind, 2 ** len(wires)
        )

    @property
    def _observables(self) -> list[Operator]:
        """An operator folds its coefficients in when it is made, so live ones are bound anew."""
        rebind = qml.ops.functions.bind_new_parameters
        return [rebind(each, each.data) if _is_live(each) else each for each in self._given]

    def measurements(self) -> list[MeasurementProcess]:
        if self.kind == "probs":
            return [qml.probs(wires=self._wires)]
        if self.kind == "state":
            return [qml.state()]
        return [qml.expval(each) for each in self._observables or map(qml.Z, self._wires)]

    def join(self, results: Any) -> torch.Tensor:
        """Turn the results of :meth:`measurements` into one tensor, outputs last."""
        results = results if isinstance(results, (tuple, list)) else [results]
        tensors = [torch.as_tensor(result) for result in results]
        return tensors[0] if self.kind in ("probs", "state") else torch.stack(tensors, dim=-1).real

    @property
    def wires(self) -> list[Any]:
        """The layer's wires, then any others that the observables reach."""
        return list(qml.wires.Wires.all_wires([self._wires, *(o.wires for o in self._given)]))

    def of_density(self, matrices: torch.Tensor) -> torch.Tensor:
        """Read out density matrices over :attr:`wires`, of shape ``(batch, 2**n, 2**n)``."""
        if self.kind == "state":
            return matrices
        if self.kind != "observables":
            return self._of_probabilities(matrices.diagonal(dim1=-2, dim2=-1).real)
        dense = (torch.as_tensor(qml.matrix(each, self.wires)) for each in self._observables)
        return torch.stack(
            [(matrices * each.T.to(matrices)).sum((-2, -1)).real for each in dense], -1
        )

    @property
    def is_trainable(self) -> bool:
        return any(is_variable(value) for each in self._given for value in each.data)

    @property
    def needs_device(self) -> bool:
        """Tell whether :meth:`of_states` falls short of the observables."""
        return self.is_trainable or (self.kind == "observables" and self.wires != self._wires)

    def of_states(self, states: torch.Tensor) -> torch.Tensor:
        """Read out complex CPU states of shape ``(batch, 2**n)``."""
        if self.kind == "state":
            return states
        if self.kind == "observables":
            columns = states.T.contiguous()
            images = (
                torch.sparse.mm(self._matrix(*each), columns)
                for each in enumerate(self._observables)
            )
            return torch.stack([(columns.conj() * image).sum(0).real for image in images], dim=-1)
        return self._of_probabilities(_Probabilities.apply(states))

    def _of_probabilities(self, probabilities: torch.Tensor) -> torch.Tensor:
        if self.kind == "probs":
            return probabilities
        n_wires = len(self._wires)
        if n_wires <= _MOST_TABLED_WIRES:
            return _z_values(probabilities)
        grid = probabilities.unflatten(-1, (2 ** (n_wires // 2), -1))
        return torch.cat([_z_values(grid.sum(-1)), _z_values(grid.sum(-2))], dim=-1)

    def _matrix(self, index: int, observable: Operator) -> torch.Tensor:
        """Return an observable's sparse matrix, built once unless it holds torch tensors."""
        if index not in self._matrices or _is_live(observable):
            if observable.has_sparse_matrix:
                matrix = observable.sparse_matrix(wire_order=self._wires)
            else:
                small = scipy.sparse.csr_matrix(to_numpy(qml.matrix(observable)))
                matrix = qml.math.expand_matrix(small, observable.wires, self._wires)
            self._matrices[index] = scipy.sparse.coo_matrix(matrix, dtype=complex)
        matrix = self._matrices[index]
        indices = torch.from_numpy(np.array([matrix.row, matrix.col], dtype=np.int64))
        return torch.sparse_coo_tensor(indices, matrix.data, matrix.shape, check_invariants=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_matrices": {}}


class _Probabilities(torch.autograd.Function):
    """``|states|**2``, with one pass over memory for the gradient instead of autograd's five."""

    @staticmethod
    def forward(ctx: Any, states: torch.Tensor) -> torch.Tensor:
        ctx.save_for_backward(states)
        return states.real.square().addcmul_(states.imag, states.imag)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> torch.Tensor:
        return ctx.saved_tensors[0] * (2 * gradients[0])
