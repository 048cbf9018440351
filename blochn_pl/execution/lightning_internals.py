"""Every reliance on Lightning beyond its documented interface. Each has a test that notices."""

import copy

import numpy as np
import pennylane as qml
import scipy.sparse
from pennylane.devices import Device


def uses_mpi(device: Device) -> bool:
    return bool(getattr(device, "_mpi", False))


def takes_matrices(device: Device) -> bool:
    """Tell whether the adjoint method can be trusted with more than one ``QubitUnitary``.

    ``lightning.gpu`` caches matrices by name and parameter, and there each has parameter 0.
    """
    return device.name != "lightning.gpu"


def without_state(device: Device) -> Device:
    """Return the device without its C++ state vectors, which cannot be pickled or copied."""
    if not hasattr(device, "_statevector") or uses_mpi(device):
        return device
    clean = copy.copy(device)
    clean._statevector = clean._intermediate_states = None
    return clean


def observable_that_maps(state: np.ndarray, image: np.ndarray) -> qml.SparseHamiltonian:
    """Return a matrix H with one entry a row and ``H @ state == image``.

    The adjoint method only ever multiplies the final state by the observable, and returns
    ``2 Re <H state | d state>``. So H need not be Hermitian, and can carry any cotangent.
    """
    size, pivot = len(state), np.argmax(np.abs(state))
    matrix = scipy.sparse.csr_matrix(
        (image / state[pivot], np.full(size, pivot), np.arange(size + 1)), shape=(size, size)
    )
    return qml.SparseHamiltonian(matrix, wires=range(size.bit_length() - 1))
