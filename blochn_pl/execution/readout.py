"""Measurements straight from final states, of shape ``(rows, 2**n)``, in torch."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse
import torch
from pennylane import measurements as kinds
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from .stacked.host import act_on, as_complex, multiplying_by, with_last

_MOST_TABLED_WIRES = 8
_MOST_SPARSE_WIRES = 16  # wider sums go term by term, so that no large matrix is remembered


def wires_read(tape: QuantumScript, device_wires: Wires | None) -> list[tuple[Any, ...]]:
    """Return each measurement's wires; one that names none reads all, in the device's order."""
    read = [measurement.wires.labels for measurement in tape.measurements]
    for measurement in tape.measurements:
        if not isinstance(measurement, kinds.StateMeasurement):
            raise qml.exceptions.DeviceError(f"The measurement {measurement} needs shots")
    if all(read):
        return read
    if device_wires is None:
        ranks = dict(zip(tape.wires, tape.map_to_standard_wires().wires, strict=True))
        device_wires = Wires(sorted(tape.wires, key=ranks.__getitem__))
    return [own or device_wires.labels for own in read]


class _Probabilities(torch.autograd.Function):
    """``|states|**2``, with one pass over memory for the gradient instead of autograd's five."""

    @staticmethod
    def forward(ctx: Any, states: torch.Tensor) -> torch.Tensor:
        ctx.save_for_backward(states)
        return states.real.square().addcmul_(states.imag, states.imag)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> torch.Tensor:
        return ctx.saved_tensors[0] * (2 * gradients[0])


@functools.cache
def _z_signs(n_wires: int) -> np.ndarray:
    return 1.0 - 2 * (np.arange(2**n_wires)[:, None] >> np.arange(n_wires)[::-1] & 1)


def _z_values(probabilities: torch.Tensor, n_wires: int) -> torch.Tensor:
    """Return Z on each wire, of shape ``(rows, n_wires)``."""
    if n_wires <= _MOST_TABLED_WIRES:
        return probabilities @ torch.from_numpy(_z_signs(n_wires))
    first, last = n_wires // 2, n_wires - n_wires // 2
    grid = probabilities.unflatten(-1, (2**first, 2**last))
    return torch.cat([_z_values(grid.sum(-1), first), _z_values(grid.sum(-2), last)], dim=-1)


def _marginal(probabilities: torch.Tensor, positions: list[int]) -> torch.Tensor:
    if positions == list(range(probabilities.shape[-1].bit_length() - 1)):
        return probabilities
    return with_last(probabilities, positions)[0].sum(1)


@functools.lru_cache(maxsize=64)
def _pauli_matrix(terms: tuple[Any, ...], wires: tuple[Any, ...]) -> scipy.sparse.coo_matrix:
    return qml.pauli.PauliSentence(dict(terms)).to_mat(wires, format="csr").tocoo()


def _times_sparse(matrix: Any, states: torch.Tensor) -> torch.Tensor:
    matrix = scipy.sparse.coo_matrix(matrix, dtype=complex)
    indices = torch.from_numpy(np.array([matrix.row, matrix.col], dtype=np.int64))
    sparse = torch.sparse_coo_tensor(indices, matrix.data, matrix.shape, check_invariants=False)
    columns = states.flatten(0, -2).T.contiguous().cpu()
    return torch.sparse.mm(sparse, columns).T.reshape(states.shape).to(states.device)


def apply_observable(
    observable: Operator, states: torch.Tensor, wires: tuple[Any, ...]
) -> torch.Tensor:
    """Multiply each state by the observable, whose coefficients may be trainable."""
    is_fixed = not any(map(torch.is_tensor, observable.data))
    if is_fixed and observable.pauli_rep and len(wires) <= _MOST_SPARSE_WIRES:
        terms = tuple((word, complex(value)) for word, value in observable.pauli_rep.items())
        return _times_sparse(_pauli_matrix(terms, wires), states)
    if isinstance(observable, qml.ops.Sum):
        images = (apply_observable(term, states, wires) for term in observable.operands)
        return functools.reduce(torch.add, images, torch.zeros_like(states))
    if isinstance(observable, qml.ops.SProd):
        scalar = as_complex(observable.scalar).to(states.device)
        return scalar * apply_observable(observable.base, states, wires)
    if isinstance(observable, qml.ops.Prod):
        for factor in reversed(observable.operands):
            states = apply_observable(factor, states, wires)
        return states
    if isinstance(observable, qml.Identity):
        return states
    positions = [wires.index(wire) for wire in observable.wires]
    if isinstance(observable, qml.SparseHamiltonian):
        return act_on(states, positions, functools.partial(_times_sparse, observable.data[0]))
    matrix = as_complex(qml.matrix(observable)).to(states.device)
    return act_on(states, positions, multiplying_by(matrix))


def _is_basis_projector(observable: Operator | None) -> bool:
    return isinstance(observable, qml.Projector) and len(observable.data[0]) == len(
        observable.wires
    )


def measure_states(
    states: torch.Tensor,
    wires: tuple[Any, ...],
    measurements: Sequence[MeasurementProcess],
    read: list[tuple[Any, ...]],
) -> list[torch.Tensor]:
    """Return each measurement of complex states on ``wires``, with the rows first."""
    probabilities = functools.cache(lambda: _Probabilities.apply(states))
    z_values = functools.cache(lambda: _z_values(probabilities(), len(wires)).unbind(-1))

    def measure(measurement: MeasurementProcess, positions: list[int]) -> torch.Tensor:
        kind, observable = type(measurement), measurement.obs
        if kind is kinds.ExpectationMP and type(observable) is qml.Z:
            return z_values()[positions[0]]
        if kind is kinds.ExpectationMP and _is_basis_projector(observable):
            outcome = int("".join(str(int(bit)) for bit in observable.data[0]), 2)
            return _marginal(probabilities(), positions)[:, outcome]
        if kind in (kinds.ExpectationMP, kinds.VarianceMP) and observable is not None:
            images = apply_observable(observable, states, wires)
            mean = (states.conj() * images).sum(-1).real
            if kind is kinds.ExpectationMP:
                return mean
            return _Probabilities.apply(images).sum(-1) - mean**2
        if kind is kinds.ProbabilityMP and observable is None:
            return _marginal(probabilities(), positions)
        if kind is kinds.StateMP and len(positions) == len(wires):
            return with_last(states, positions)[0][:, 0]
        rotated = states
        for gate in measurement.diagonalizing_gates():
            rotated = apply_observable(gate, rotated, wires)
        # Some measurements, such as the entropy, take their labels for positions.
        placed = measurement.map_wires({wire: index for index, wire in enumerate(wires)})
        return placed.process_state(rotated, Wires(range(len(wires))))

    return [
        measure(measurement, [wires.index(wire) for wire in own])
        for measurement, own in zip(measurements, read, strict=True)
    ]


def is_linear_in_density(measurement: MeasurementProcess) -> bool:
    """Tell whether :func:`measure_densities` takes the measurement."""
    if type(measurement) is kinds.ProbabilityMP:
        return measurement.obs is None and measurement.mv is None
    return (
        type(measurement) in (kinds.ExpectationMP, kinds.VarianceMP) and measurement.obs is not None
    )


def measure_densities(
    matrices: torch.Tensor,
    wires: tuple[Any, ...],
    measurement: MeasurementProcess,
    own: tuple[Any, ...],
) -> torch.Tensor:
    """Measure density matrices of shape ``(rows, 2**n, 2**n)``; ``own`` are the wires read."""
    if measurement.obs is None:
        diagonals = matrices.diagonal(dim1=-2, dim2=-1).real
        return _marginal(diagonals, [wires.index(wire) for wire in own])

    def trace(columns: torch.Tensor) -> torch.Tensor:
        return columns.reshape(matrices.shape).diagonal(dim1=-2, dim2=-1).sum(-1).real

    once = apply_observable(measurement.obs, matrices.mT.flatten(0, 1).to(torch.complex128), wires)
    if type(measurement) is kinds.ExpectationMP:
        return trace(once)
    return trace(apply_observable(measurement.obs, once, wires)) - trace(once) ** 2
