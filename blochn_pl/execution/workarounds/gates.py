"""Operations that a device would run or differentiate wrongly, as gates that it gets right."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device, default_mixed
from pennylane.devices.preprocess import validate_device_wires
from pennylane.operation import Operator, StatePrepBase
from pennylane.tape import QuantumScript

from ...geometry.arrays import to_numpy
from ...simulator.kernels.backends import takes_matrices
from ...simulator.lowering.arithmetic import (
    coefficient_rows,
    holds_tensors,
    matrix_of,
    values_of,
    with_tensor_angles,
)
from ...simulator.lowering.decomposition import (
    NO_EFFECT,
    check_keeps_gradient,
    is_compound,
    lowered,
    parts_of,
    rewrapped,
    unwrapped,
)
from ...simulator.lowering.embeddings import (
    is_taken_as_given,
    with_our_embeddings,
)
from ...simulator.lowering.native import lower
from ...simulator.lowering.wire_order import with_named_wires
from ...simulator.readout.states import check_basis_is_fixed
from ...templates.pennylane_internals import with_numbered_wires
from ..devices.kinds import broadcasts, is_ibm_runtime, is_transformed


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
    return map(with_tensor_angles, without_arithmetic(operations, _fails_under_backprop))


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


def _is_mishandled(operation: Operator) -> bool:
    """Tell whether PennyLane may change, drop or miscount a tensor or a batch inside it."""
    base = unwrapped(operation)
    if (
        isinstance(base, qml.ops.Evolution)
        and not _is_mishandled(base.base)
        and parts_of(base) is None
    ):
        return False  # a gradient rule can shift its time, and could not its matrix
    return is_compound(operation) and (
        holds_tensors(operation) or coefficient_rows(operation) is not None
    )


def with_plain_operations(tape: QuantumScript, device: Device) -> QuantumScript:
    """Return a tape whose batch size and parameters are what PennyLane says they are."""
    for operation in tape.operations:
        check_keeps_gradient(operation)
    for measurement in tape.measurements:
        check_basis_is_fixed(measurement)
    if broadcasts(device):  # the gates below would change which wires come first
        tape = with_named_wires(tape, device.wires)
    return tape.copy(operations=list(without_arithmetic(tape.operations, _is_mishandled)))


def with_safe_gates(tape: QuantumScript, device: Device, method: Any) -> QuantumScript:
    """Swap in our embeddings, and split the gates that the device would differentiate wrongly."""

    def is_kept(operation: Operator, index: int, is_fresh: bool) -> bool:
        is_loaded = method == "backprop" and index == 0 and is_taken_as_given(operation)
        is_a_reset = device.name == "default.mixed" and type(operation) is qml.StatePrep
        return is_loaded or (is_a_reset and not is_fresh)

    operations = list(with_our_embeddings(tape.operations, is_kept))
    has_adjoint = device.name.startswith(("lightning", "default.qubit")) and not tape.shots
    if is_transformed(device):  # other gates would get other noise
        return tape.copy(operations=operations)
    if method == "backprop":
        operations = list(for_backprop(operations))
        if device.name == "default.mixed":
            operations = list(with_diagonals_as_matrices(operations))
    elif has_adjoint and method in ("best", "adjoint"):
        operations = list(without_rot(lower(operations, takes_matrices(device))))
    return tape.copy(operations=operations)


def with_wires_in_order(tape: QuantumScript, device: Device) -> tuple[QuantumScript, Device]:
    """``qiskit.remote`` and ``default.tensor`` take labels for positions in some places only."""
    wires, confuses_them = (
        list(device.wires or ()),
        is_ibm_runtime(device) or device.name == "default.tensor",
    )
    if not confuses_them or wires == list(range(len(wires))):
        return tape, device
    (tape,), _ = validate_device_wires(tape, device.wires, name=device.name)
    (tape,), _ = qml.map_wires(tape, {wire: index for index, wire in enumerate(device.wires)})
    return tape, with_numbered_wires(device)
