"""Between matrices and their coefficients Tr(P M), for the words P in I, X, Y, Z on each wire.

A word's index has two bits for each wire, and the first wire's are the highest.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

LETTERS = "IXYZ"
_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def index_of(letters: dict[Any, str], wires: Sequence[Any]) -> int:
    return sum(
        LETTERS.index(each) << 2 * (len(wires) - 1 - wires.index(w)) for w, each in letters.items()
    )


@functools.cache
def words(n_wires: int) -> np.ndarray:
    """Return the matrices of all words on one or two wires, each flat."""
    factors = itertools.product(_PAULIS, repeat=n_wires)
    return np.array([functools.reduce(np.kron, each).ravel() for each in factors])


def _on_each_wire(vectors: torch.Tensor, matrix: np.ndarray) -> torch.Tensor:
    """Multiply each pair of bits of the last axis by a 4 x 4 matrix, two pairs to a pass."""
    shape, done = vectors.shape, 1
    while done < shape[-1]:
        factor = torch.from_numpy(matrix if 16 * done > shape[-1] else np.kron(matrix, matrix))
        size = len(factor)
        vectors = (
            factor @ vectors.reshape(-1, size, done)
            if done > 1
            else vectors.reshape(-1, size) @ factor.T
        )
        done *= size
    return vectors.reshape(shape)


def coefficients_of(matrices: torch.Tensor) -> torch.Tensor:
    """Map Hermitian matrices ``(..., 2**n, 2**n)`` to real coefficients ``(..., 4**n)``."""
    n_wires = matrices.shape[-1].bit_length() - 1
    by_wire = [1 + wire + half for wire in range(n_wires) for half in (0, n_wires)]
    paired = matrices.reshape(-1, *[2] * 2 * n_wires).permute(0, *by_wire)
    return _on_each_wire(paired.reshape(*matrices.shape[:-2], -1), words(1).conj()).real


def matrices_of(coefficients: torch.Tensor) -> torch.Tensor:
    """Undo :func:`coefficients_of`."""
    n_wires = (coefficients.shape[-1].bit_length() - 1) // 2
    paired = _on_each_wire(coefficients.to(torch.complex128), words(1).T / 2)
    by_half = [*range(1, 2 * n_wires, 2), *range(2, 2 * n_wires + 1, 2)]
    halves = paired.reshape(-1, *[2] * 2 * n_wires).permute(0, *by_half)
    return halves.reshape(*coefficients.shape[:-1], 2**n_wires, 2**n_wires)


def transfer_matrix(left: Any, right: Any) -> Any:
    """Return what the map from M to the sum of ``left @ M @ right†`` does to coefficients.

    Both have the shape ``(terms, d, d)``, in NumPy or torch. With Kraus operators on both sides
    the result is real.
    """
    size = left.shape[-1]
    basis: Any = words(size.bit_length() - 1)
    basis = torch.from_numpy(basis) if torch.is_tensor(left) else basis
    doubled = (left[:, :, None, :, None] * right.conj()[:, None, :, None, :]).sum(0)
    return basis.conj() @ doubled.reshape(size**2, size**2) @ basis.T / size
