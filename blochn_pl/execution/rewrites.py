"""Rewrites of operations into gates that devices run and differentiate correctly.

``quirks`` says which device needs which.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import default_mixed
from pennylane.operation import Channel, Operator, StatePrepBase

from ..geometry.arrays import is_variable, to_numpy

# Gates with only scalar parameters that every Lightning device runs and differentiates.
NATIVE = frozenset(
    {"RX", "RY", "RZ", "Rot", "PhaseShift", "GlobalPhase", "MultiRZ"}
    | {"CRX", "CRY", "CRZ", "ControlledPhaseShift", "SingleExcitation", "DoubleExcitation"}
    | {"IsingXX", "IsingXY", "IsingYY", "IsingZZ"}
    | {"PauliX", "PauliY", "PauliZ", "Hadamard", "S", "T"}
    | {"CNOT", "CY", "CZ", "SWAP", "CSWAP", "Toffoli"}
)
_MOST_MATRIX_WIRES = 4
# A conditioned gate reports the matrix of the gate alone.
_NOT_THEIR_MATRIX = (Channel, StatePrepBase, qml.ops.Conditional)
_NO_EFFECT = (qml.Identity, qml.Barrier, qml.WireCut)


def _as_matrix(operation: Operator) -> np.ndarray | None:
    """Return the matrix of a small, constant, unitary gate."""
    if (
        not operation.has_matrix
        or len(operation.wires) > _MOST_MATRIX_WIRES
        or operation.batch_size is not None
        or any(map(is_variable, operation.data))
    ):
        return None
    matrix = to_numpy(operation.matrix()).astype(complex)
    return matrix if np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix)), atol=1e-6) else None


def _stays_a_matrix(operation: Operator, matrices: bool) -> bool:
    return operation.name == "QubitUnitary" and (matrices or is_variable(operation.data[0]))


def lower(operations: Iterable[Operator], matrices: bool) -> Iterator[Operator]:
    """Yield native gates and constant ``QubitUnitary``s; what cannot become these stays as it is.

    Call this outside any queuing context. Without ``matrices``, those are decomposed too.
    """
    for operation in operations:
        if operation.name in NATIVE or isinstance(operation, _NOT_THEIR_MATRIX):
            yield operation
        elif isinstance(operation, _NO_EFFECT):
            continue
        elif matrices and (matrix := _as_matrix(operation)) is not None:
            yield qml.QubitUnitary(matrix, operation.wires)
        elif operation.has_decomposition and not _stays_a_matrix(operation, matrices):
            yield from lower(operation.decomposition(), matrices)
        else:
            yield operation


def without_rot(gates: Iterable[Operator]) -> Iterator[Operator]:
    """Split each ``Rot``: ``default.qubit``'s adjoint method miscounts a constant one."""
    for gate in gates:
        yield from gate.decomposition() if gate.name == "Rot" else [gate]


def without_products(operations: Iterable[Operator]) -> Iterator[Operator]:
    """Split products: under torch backprop, their matrices can lose their imaginary parts."""
    for operation in operations:
        base = operation
        while isinstance(base, (qml.ops.Adjoint, qml.ops.Controlled, qml.ops.Pow)):
            base = base.base
        may_hide_one = not operation.has_matrix and not isinstance(base, StatePrepBase)
        if operation.has_decomposition and (may_hide_one or isinstance(base, qml.ops.Prod)):
            yield from without_products(operation.decomposition())
        else:
            yield operation


def with_diagonals_as_matrices(
    operations: Iterable[Operator], first: bool = True
) -> Iterator[Operator]:
    """``default.mixed`` applies a diagonal gate by its eigenvalues, in torch's default dtype."""
    for operation in operations:
        is_loaded, first = first and isinstance(operation, StatePrepBase), False
        if is_loaded or not any(map(torch.is_tensor, operation.data)):
            yield operation
        elif operation in qml.ops.qubit.attributes.diagonal_in_z_basis:
            yield qml.QubitUnitary(operation.matrix(), operation.wires)
        elif operation.has_decomposition and not default_mixed.stopping_condition(operation):
            yield from with_diagonals_as_matrices(operation.decomposition(), first=False)
        else:
            yield operation


def without_global_phase(operations: Iterable[Operator]) -> tuple[list[Operator], complex]:
    """Return basic gates, and the global phase factor that some plugins would drop from them."""
    gates: list[Operator] = []
    for operation in operations:
        gates += operation.decomposition() if isinstance(operation, StatePrepBase) else [operation]
    gates = list(lower(gates, matrices=False))
    phase = sum(float(qml.math.detach(g.data[0])) for g in gates if g.name == "GlobalPhase")
    return [gate for gate in gates if gate.name != "GlobalPhase"], complex(np.exp(-1j * phase))
