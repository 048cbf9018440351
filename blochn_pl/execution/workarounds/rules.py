"""What PennyLane's gradient rules cannot do."""

from typing import Any

import pennylane as qml
from pennylane.measurements import MutualInfoMP, PurityMP, VnEntropyMP
from pennylane.tape import QuantumScript

from ...simulator.lowering.decomposition import is_trained, unwrapped

_NOT_LINEAR = (PurityMP, VnEntropyMP, MutualInfoMP)


def check_rule_applies(tape: QuantumScript, method: Any) -> None:
    """Refuse what PennyLane's shift rules would differentiate wrongly, or fail on obscurely."""
    for operation in map(unwrapped, tape.operations):
        is_wide_matrix = isinstance(operation, qml.QubitUnitary) and len(operation.wires) > 1
        if is_wide_matrix and is_trained(operation):
            raise ValueError(
                f"diff_method={method!r} gives no gradient to a matrix, or to an exponential of "
                f"terms that do not commute, on the wires {list(operation.wires)}. Write it as "
                "rotations or qml.TrotterProduct, or use a gradient_device."
            )
    for measurement in tape.measurements if method in ("best", "parameter-shift") else ():
        if isinstance(measurement, _NOT_LINEAR):
            raise ValueError(
                f"The parameter-shift rule is wrong for {measurement}, which is not linear in the "
                'state. Use diff_method="finite-diff", or a gradient_device.'
            )
