"""The route that any device can take: PennyLane's own execution, with a circuit for each row."""

from collections.abc import Callable, Sequence
from typing import Any

import pennylane as qml
import torch
from pennylane.tape import QuantumScript

from ..templates.pennylane_internals import around_backward
from .limits import check_first_order, check_not_traced
from .locking import exclusive
from .proxy import Proxy
from .quirks import broadcasts, with_safe_gates, with_safe_measurements
from .results import as_tensors, leaves


def tensors_of(tape: QuantumScript) -> list[torch.Tensor]:
    return list(filter(torch.is_tensor, tape.get_parameters(trainable_only=False)))


def needs_gradient(tape: QuantumScript) -> bool:
    return torch.is_grad_enabled() and any(each.requires_grad for each in tensors_of(tape))


def mark_trainable(tape: QuantumScript) -> None:
    parameters = tape.get_parameters(trainable_only=False)
    tape.trainable_params = sorted(qml.math.get_trainable_indices(parameters))


def must_split(tape: QuantumScript, device: qml.devices.Device, method: Any) -> bool:
    """Tell whether the batch needs a circuit for each row; gradient rules take no batch."""
    if not broadcasts(device) or method == "adjoint" or (method == "best" and not tape.shots):
        return True
    batched = (each for each in tape.operations if each.batch_size is not None)
    return method is not None and any(
        torch.is_tensor(value) and value.requires_grad for each in batched for value in each.data
    )


def split_rows(
    tape: QuantumScript, device: qml.devices.Device, method: Any
) -> tuple[Sequence[QuantumScript], Callable[[Any], Any]]:
    """Return the circuits to run, and the function that joins their results."""
    check_not_traced(tensors_of(tape), device)
    tape = with_safe_gates(tape, device, method)
    if must_split(tape, device, method):
        return qml.transforms.broadcast_expand(tape)
    return [tape], lambda results: results[0]


def run_circuits(
    tapes: Sequence[QuantumScript], device: Proxy, method: Any, options: dict[str, Any]
) -> list[Any]:
    """Run the circuits as one batch, and return their results as tensors."""
    rewritten = [with_safe_measurements(tape, device.device, method) for tape in tapes]
    for tape, _ in rewritten:
        mark_trainable(tape)
    results = qml.execute([tape for tape, _ in rewritten], device, method, "torch", **options)

    def backward(compute: Callable[[], Any], cotangents: Any) -> Any:
        if options.get("max_diff", 1) == 1:
            check_first_order("per-row", leaves(cotangents))
        with exclusive(), device.going_back():
            return compute()

    if any(tape.trainable_params for tape, _ in rewritten) and method is not None:
        around_backward(filter(torch.is_tensor, leaves(results)), backward)
        device.expect_backward()
    return [
        as_tensors(finish(result)) for result, (_, finish) in zip(results, rewritten, strict=True)
    ]
