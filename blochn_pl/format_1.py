"""What pickles of format 1 name, though it has since gone.

These classes only receive the stored attributes. The ``__setstate__`` of each public class reads
what it needs from them.
"""

import sys
import types
from typing import Any

from .circuits.compiled import CompiledRow
from .circuits.preparations import Preparations
from .geometry.spheres import Angles


class _Stored:
    """Attributes, and no behaviour."""


class _StoredAngles(Angles):
    """Angles with attributes."""


class _Approximation:
    circuits: list[Any]

    def upgraded(self, states: Any) -> Preparations:
        """The rows' own data was not stored, so each circuit counts as exact for its state."""
        rows = [CompiledRow.of(circuit, circuit.state) for circuit in self.circuits]
        return Preparations(rows, rows[0].n_wires, batched=states.ndim == 2)


for _name, _classes in {
    "nn.runner": {"Runner": _Stored},
    "nn.devices": {"Devices": _Stored},
    "nn.readout": {"Readout": _Stored},
    "nn.sources": {"Amplitudes": _Stored, "ExactAngles": _StoredAngles},
    "templates.approximation": {"Approximation": _Approximation},
}.items():
    _module = sys.modules[f"blochn_pl.{_name}"] = types.ModuleType(f"blochn_pl.{_name}")
    vars(_module).update(_classes)
