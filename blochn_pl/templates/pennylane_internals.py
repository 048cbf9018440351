"""Every reliance on PennyLane beyond its documented interface. Each has a test that notices."""

import collections
import copy
import functools
import types
from collections.abc import Callable, Iterable
from typing import Any

import pennylane as qml
from pennylane.queuing import AnnotatedQueue, QueuingManager


def active_queues() -> list[AnnotatedQueue]:
    """Return the queues that are recording, from the outermost to the innermost."""
    return QueuingManager._active_contexts


class StockName(str):
    """A name that also matches stock's in a list of names, which ``qml.is_commuting`` goes by.

    It hashes as itself, so gate sets and decomposition rules still tell the two apart.
    """

    def __eq__(self, other: object) -> bool:
        return other == "AmplitudeEmbedding" or str.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


class StockClass(type(qml.AmplitudeEmbedding)):  # type: ignore[misc]
    """A class that also equals stock's: ``qml.noise.op_eq`` and ``op_in`` ignore inheritance."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is qml.AmplitudeEmbedding

    __hash__ = type.__hash__


def around_backward(results: Iterable[Any], wrapper: Callable[[Any, Any, Any], Any]) -> None:
    """Have ``wrapper(products, tapes, cotangents)`` do the backward pass of ``qml.execute``.

    PennyLane's own is ``products.compute_vjp(tapes, cotangents)``. It makes operations and calls
    the device, and has no hook around it.
    """
    nodes = collections.deque(result.grad_fn for result in results)
    seen = {None}
    while nodes:
        if (node := nodes.popleft()) in seen:
            continue
        if products := getattr(node, "jpc", None):
            node.jpc = types.SimpleNamespace(compute_vjp=functools.partial(wrapper, products))
            return
        seen.add(node)
        nodes.extend(earlier for earlier, _ in node.next_functions)


def with_numbered_wires(device: qml.devices.Device) -> qml.devices.Device:
    """Return the same device, with the same connection and tracker, on the wires 0, 1, 2, ..."""
    twin = copy.copy(device)
    twin._wires = qml.wires.Wires(range(len(device.wires)))
    return twin
