"""The ``BlochNAmplitudeEmbedding`` template."""

from typing import Any, ClassVar

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires

from ..circuits.compiler import compile_state
from ..geometry.arrays import (
    Tensor,
    cast,
    columns,
    constant,
    dtype_name,
    is_complex,
    is_traced,
    is_variable,
    real_dtype,
    to_numpy,
    widen,
)
from ..geometry.checks import as_rows, check_fidelity, first_row, pad, unit_rows
from ..geometry.encoding import sphere_angles
from ..geometry.frames import in_best_frame
from .approximation import Approximation
from .blocks import SpherePhases, SphereRotations, block_resources
from .operations import check_one_batch_axis, hash_by_content, plain, to_operations


class BlochNAmplitudeEmbedding(qml.StatePrep):
    r"""Prepare :math:`x / \|x\|` from :math:`|0\dots0\rangle`, like ``qml.AmplitudeEmbedding``.

    Simulators take the state as it is. Where gates are needed:

    * one fixed row is compiled to at most :math:`2^N - N - 1` CNOTs, and to far fewer if it is
      sparse or has structure;
    * trainable features get the dense sphere circuit, whose gradient is exact at zeros too;
    * a fixed batch shares the dense circuit. For each row's own short one, split the batch with
      ``qml.transforms.broadcast_expand``, as :class:`~blochn_pl.nn.BlochNLayer` does.

    Only the action on :math:`|0\dots0\rangle` is promised. Under ``jax.jit`` and ``torch.func``
    values are not checked, and a zero row gives :math:`|0\dots0\rangle`.

    Args:
        features: Data of shape ``(n_features,)`` or ``(batch, n_features)``.
        wires: The wires to prepare.
        pad_with: A value to fill rows up to ``2**len(wires)`` with; it implies ``normalize``.
        normalize: Accept rows of any norm.
        fidelity: The least squared overlap of each prepared row with its data. Below 1 the
            circuit is shorter, simulators give that circuit's state, and the features must be
            fixed.
        validate_norm: With ``False``, the same as ``normalize=True``.

    >>> ghz = bn.BlochNAmplitudeEmbedding([1, 0, 0, 0, 0, 0, 0, 1], range(3), normalize=True)
    >>> sum(gate.name == "CNOT" for gate in ghz.decomposition())
    2
    """

    resource_keys: ClassVar = frozenset({"num_wires", "is_complex", "is_compiled"})

    def __init__(
        self,
        features: Any,
        wires: Any,
        *,
        pad_with: complex | None = None,
        normalize: bool = False,
        fidelity: float = 1.0,
        validate_norm: bool = True,
        _approximation: Approximation | None = None,
    ) -> None:
        wires, fidelity = Wires(wires), check_fidelity(fidelity)
        rows = pad(plain(as_rows(features, "features")), len(wires), pad_with, "features")
        check_one_batch_axis(rows, "features")
        # Dividing even a unit row by its norm gives every gradient method the same function.
        state = cast(unit_rows(rows), dtype_name(rows))
        if validate_norm and not normalize and pad_with is None:
            _check_norms(rows)

        known = _approximation
        if fidelity == 1 or 0 in rows.shape:
            known = None
        else:
            _check_fixed(rows, fidelity)
            known = known and known.find(to_numpy(rows))
            known = known or Approximation.fit(to_numpy(state), fidelity)
            state = constant(known.states.reshape(tuple(rows.shape)), rows)
        super().__init__(state, wires=wires)
        self._hyperparameters = {
            "normalize": normalize or pad_with is not None or not validate_norm,
            "fidelity": fidelity,
            "_approximation": known,
        }

    hash = property(hash_by_content)

    @property
    def resource_params(self) -> dict[str, Any]:
        return {
            "num_wires": len(self.wires),
            "is_complex": is_complex(self.data[0]),
            "is_compiled": _is_compiled(self.data[0]),
        }

    def state_vector(self, wire_order: Any = None) -> Tensor:
        """Return the state; if it is trainable, its zeros are lifted by far less than rounding.

        ``default.mixed`` differentiates the root of each probability, which is NaN at 0.
        """
        state = super().state_vector(wire_order)
        if not is_variable(state):
            return state
        shape = state.shape[self.batch_size is not None :]
        tiny = 1e-17 if real_dtype(dtype_name(state)) == "float32" else 1e-100
        uneven = 2 + np.sin(np.arange(np.prod(shape)))  # so that no gate cancels them
        return state + constant(tiny * uneven.reshape(shape), state)

    @staticmethod
    def compute_decomposition(
        state: Tensor, wires: Any, _approximation: Approximation | None = None, **_: Any
    ) -> list[Operator]:
        """Return the compiled gates of one fixed row, or else the dense sphere circuit."""
        state, wires = plain(as_rows(state, "features")), Wires(wires)
        if _is_compiled(state):
            known = _approximation and _approximation.find(to_numpy(state))
            circuit = known.circuits[0] if known else compile_state(to_numpy(state))
            return to_operations(circuit.gates, wires)
        state, frame = in_best_frame(widen(state)) if is_variable(state) else (widen(state), None)
        theta, phases = sphere_angles(state)
        operations: list[Operator] = [SphereRotations(theta, wires)]
        if phases is not None:
            operations.append(SpherePhases(phases, wires))
        if frame is not None:
            operations += map(qml.RY, columns(plain(frame)), wires)
        return operations


def _is_compiled(state: Tensor) -> bool:
    return state.ndim == 1 and not is_variable(state)


def _check_norms(rows: Tensor) -> None:
    if not is_traced(rows):
        norms = np.hypot.reduce(np.abs(to_numpy(widen(rows))), axis=-1)
        off = np.abs(norms - 1) > 1e-5
        if off.any():
            raise ValueError(
                f"features must have norm 1, but {first_row(off)} has norm "
                f"{np.atleast_1d(norms)[np.atleast_1d(off)][0]:.6g}. Use normalize=True."
            )


def _check_fixed(rows: Tensor, fidelity: float) -> None:
    if is_variable(rows):
        raise ValueError(
            f"fidelity={fidelity} needs fixed features, but these are trainable or traced: the "
            "shortened circuit has no gradient. Use fidelity=1.0, or detach the features "
            "(requires_grad=False)."
        )


def _most_gates(num_wires: int, is_complex: bool, is_compiled: bool) -> dict[Any, int]:
    if not is_compiled:
        blocks = block_resources(is_complex, num_wires=num_wires, spheres=None, layout="gray")
        return blocks | {qml.RY: num_wires}
    rotations = 2**num_wires - 1
    counts = {qml.RY: rotations, qml.CNOT: rotations - num_wires}
    return counts | ({qml.RZ: 2 * rotations, qml.GlobalPhase: 1} if is_complex else {})


@qml.register_resources(_most_gates, exact=False)
def _sphere_preparation(state: Tensor, wires: Wires, **hyperparameters: Any) -> None:
    BlochNAmplitudeEmbedding.compute_decomposition(state, wires, **hyperparameters)


qml.add_decomps(BlochNAmplitudeEmbedding, _sphere_preparation)
