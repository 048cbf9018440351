"""The referee: stock PennyLane on NumPy, a row at a time, with central differences.

Under torch, stock is often wrong itself.
"""

import numpy as np
import pennylane as qml
import torch
from numpy.testing import assert_allclose
from pennylane.devices.default_qubit import stopping_condition

from blochn_pl.nn import batched

STEP = 1e-5
MOST_ROWS = 3  # that the referee runs, from the end of a batch


def in_batched(name, **options):
    def contender(case):
        return batched(
            qml.QNode(case.circuit, qml.device(name, wires=case.device_wires), **options)
        )

    return contender


def in_a_bare_qnode(case):
    return qml.QNode(case.circuit, qml.device("blochn.qubit", wires=case.device_wires))


CONTENDERS = {name: in_batched(name) for name in ("lightning.qubit", "default.qubit")}
CONTENDERS["blochn.qubit"] = in_a_bare_qnode


def _on_default_mixed(case):
    """It is given default.qubit's gates as matrices, since it knows fewer."""

    def is_kept(operation):
        return isinstance(operation, qml.operation.Channel) or stopping_condition(operation)

    @qml.transform
    def as_matrices(tape):
        (tape,), _ = qml.defer_measurements(tape)
        (tape,), finish = qml.devices.preprocess.decompose(tape, is_kept)
        gates = [
            qml.QubitUnitary(each.matrix(), each.wires) if each.has_matrix else each
            for each in tape.operations
            if each.wires
        ]
        return [tape.copy(operations=gates)], finish

    return as_matrices(
        qml.QNode(case.circuit, qml.device("default.mixed", wires=case.device_wires))
    )


class Verdict:
    """The right results of a case, and their slopes along one direction."""

    def __init__(self, case):
        self.case, rng = case, np.random.default_rng(case.seed)
        self._qnode = qml.QNode(case.circuit, qml.device("default.qubit", wires=case.device_wires))
        if case.is_noisy:
            self._qnode = _on_default_mixed(case)
        self.directions = [rng.normal(size=each.shape) for each in (case.inputs, case.weights)]
        self.results = self._at(0)
        pairs = zip(self._at(STEP), self._at(-STEP), strict=True)
        self.cotangents = [rng.normal(size=(2, *each.shape)) for each in self.results]
        self.slope = self._loss([(ahead - behind) / (2 * STEP) for ahead, behind in pairs])

    def _at(self, distance):
        inputs = self.case.inputs + distance * self.directions[0]
        weights = self.case.weights + distance * self.directions[1]
        rows = np.atleast_2d(inputs)[-MOST_ROWS:]
        results = [self._qnode(row, weights.copy(), self.case.frozen.copy()) for row in rows]
        return [np.array(each) for each in zip(*results, strict=True)]

    def _loss(self, results, convert=np.asarray):
        return sum(
            (result.real * convert(real) + (result + 0j).imag * convert(imaginary)).sum()
            for result, (real, imaginary) in zip(results, self.cotangents, strict=True)
        )

    def _checked(self, results):
        batch = self.case.inputs.shape[:-1]
        assert [each.shape for each in results] == [batch + e.shape[1:] for e in self.results]
        judged = [each[-MOST_ROWS:] if batch else each[None] for each in results]
        for ours, right in zip(judged, self.results, strict=True):
            assert_allclose(ours.detach(), right, atol=1e-7)
        return judged

    def check(self, contender):
        """Hold a torch function to the results: without gradients and with them, each twice."""
        case, run = self.case, contender(self.case)
        inputs, weights = (torch.tensor(x, requires_grad=True) for x in (case.inputs, case.weights))
        frozen = torch.tensor(case.frozen)
        for _ in range(2):
            with torch.no_grad():
                self._checked(run(inputs, weights, frozen))
            loss = self._loss(self._checked(run(inputs, weights, frozen)), torch.tensor)
            gradients = torch.autograd.grad(loss, [inputs, weights], materialize_grads=True)
            slope = sum(map(np.vdot, (each.numpy() for each in gradients), self.directions))
            assert_allclose(slope, self.slope, atol=1e-5, rtol=1e-5)
        assert_allclose(frozen, case.frozen, rtol=0)
