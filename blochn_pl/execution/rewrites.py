"""Rewrites of operations into gates that devices run and differentiate correctly.

``quirks`` says which device needs which.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import default_mixed
from pennylane.operation import Channel, Operator, StatePrepBase

from ..geometry.arrays import is_variable, to_numpy
from .stacked.arithmetic import in_one_framework, matrix_of, values_of
from .stacked.decomposition import NO_EFFECT, is_compound, lowered, rewrapped, unwrapped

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


def _as_matrix(operation: Operator) -> np.ndarray | None:
    """Return the matrix of a small, constant, unitary gate."""
    if (
        not operation.has_matrix
        or len(operation.wires) > _MOST_MATRIX_WIRES
        or operation.batch_size is not None
        or any(map(is_variable, values_of(operation)))
    ):
        return None
    matrix = to_numpy(matrix_of(operation))
    return matrix if np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix)), atol=1e-6) else None


def _stays_a_matrix(operation: Operator, matrices: bool) -> bool:
    return operation.name == "QubitUnitary" and (matrices or is_variable(operation.data[0]))


def lower(operations: Iterable[Operator], matrices: bool) -> Iterator[Operator]:
    """Yield native gates and constant ``QubitUnitary``s; what cannot become these stays as it is.

    Call this outside any queuing context. Without ``matrices``, those are decomposed too.
    """

    def keeps(operation: Operator) -> bool:
        if operation.name in NATIVE or isinstance(operation, _NOT_THEIR_MATRIX):
            return True
        is_matrix = (
            matrices and not isinstance(operation, NO_EFFECT) and _as_matrix(operation) is not None
        )
        return is_matrix or _stays_a_matrix(operation, matrices)

    for gate in lowered(operations, keeps):
        is_kept = gate.name in NATIVE or isinstance(gate, _NOT_THEIR_MATRIX)
        matrix = _as_matrix(gate) if matrices and not is_kept else None
        yield gate if matrix is None else qml.QubitUnitary(matrix, gate.wires)


def without_rot(gates: Iterable[Operator]) -> Iterator[Operator]:
    """Split each ``Rot``: ``default.qubit``'s adjoint method miscounts a constant one."""
    for gate in gates:
        yield from gate.decomposition() if gate.name == "Rot" else [gate]


def _as_unitary(operation: Operator) -> Operator:
    if isinstance(operation, qml.ops.Conditional):
        return rewrapped(operation, _as_unitary(operation.base))
    matrix, tensors = matrix_of(operation), list(filter(torch.is_tensor, values_of(operation)))
    return qml.QubitUnitary(
        matrix.to(tensors[0].device) if tensors else to_numpy(matrix), operation.wires
    )


def without_arithmetic(
    operations: Iterable[Operator], is_meant: Callable[[Operator], bool]
) -> Iterator[Operator]:
    """Turn the operations that are meant into gates, and what has no gates into a matrix."""
    for gate in lowered(operations, lambda each: not is_meant(each)):
        yield _as_unitary(gate) if is_meant(gate) and is_compound(gate) else gate


def _fails_under_backprop(operation: Operator) -> bool:
    base = unwrapped(operation)
    if isinstance(base, qml.IsingXY) and base.batch_size is not None:
        return True
    # A product's matrix can lose its imaginary part, and what has no matrix may hide a product.
    return is_compound(base) or not (
        base.has_matrix or isinstance(base, (StatePrepBase, *NO_EFFECT))
    )


def for_backprop(operations: Iterable[Operator]) -> Iterator[Operator]:
    """Yield gates whose matrices PennyLane gets right under torch."""
    return map(in_one_framework, without_arithmetic(operations, _fails_under_backprop))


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
