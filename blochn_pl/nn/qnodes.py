"""A QNode as data that can be copied and pickled, which the object itself cannot be."""

import contextlib
import importlib
import operator
import traceback
from typing import Any

import pennylane as qml
from pennylane.transforms.core import BoundTransform

from ..execution.devices import saving as saving

# Where a function ends up, under its own name, once a decorator has wrapped it.
_WRAPPED_AS = ("", ".func", ".qnode.func", ".tape_transform")


def _settings(qnode: qml.QNode) -> dict[str, Any]:
    return qnode.execute_kwargs | {
        "func": qnode.func,
        "shots": list(qnode.shots) or None,
        "interface": qnode.interface,
        "diff_method": qnode.diff_method,
        "gradient_kwargs": dict(qnode.gradient_kwargs),
    }


def _build(settings: dict[str, Any], transforms: list[BoundTransform]) -> qml.QNode:
    qnode = qml.QNode(**settings)
    return qml.CompilePipeline(transforms)(qnode) if transforms else qnode


def with_device(qnode: qml.QNode, device: qml.devices.Device) -> qml.QNode:
    """Return the same QNode on another device, with no memory of its last call."""
    return _build(_settings(qnode) | {"device": device}, list(qnode.compile_pipeline))


def _is_cloudpickling() -> bool:
    """Tell whether functions can go whole, as those of ``__main__`` must to reach a worker.

    Only the call stack shows which pickler is asking.
    """
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any("cloudpickle" in name.split(".") for name in modules)


def _by_name(function: Any) -> Any:
    """Return the function's module and path there, or the function if it is not found so.

    Pickle goes by the name alone, and refuses a function that a decorator has replaced.
    """
    if _is_cloudpickling():
        return function
    for suffix in _WRAPPED_AS:
        with contextlib.suppress(AttributeError, ImportError):
            reference = function.__module__, function.__qualname__ + suffix
            if _found(reference) is function:
                return reference
    return function


def _found(reference: Any) -> Any:
    if not isinstance(reference, tuple):
        return reference
    module, path = reference
    return operator.attrgetter(path)(importlib.import_module(module))


def stored(qnode: qml.QNode) -> dict[str, Any]:
    return _settings(qnode) | {
        "func": _by_name(qnode.func),
        "diff_method": _by_name(qnode.diff_method),
        "device": saving.saved(qnode.device),
        "transforms": [
            (_by_name(each.tape_transform), tuple(each.args), dict(each.kwargs))
            for each in qnode.compile_pipeline
        ],
    }


def restored(settings: dict[str, Any]) -> qml.QNode:
    settings = settings | {key: _found(settings[key]) for key in ("func", "diff_method")}
    transforms = [
        BoundTransform(qml.transform(_found(function)), args, kwargs)
        for function, args, kwargs in settings.pop("transforms")
    ]
    return _build(settings | {"device": saving.restored(settings["device"])}, transforms)
