"""Circuits sent in pieces that fit a job, with nothing lost when one of them fails."""

import collections
import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from tqdm.auto import tqdm

from ..devices.kinds import is_ibm_runtime
from .proxy import Proxy

# IonQ reportedly takes 150,000 gates and 10 MB a job, and a gate takes about 55 bytes.
MOST_GATES_PER_JOB = 100_000
_MOST_FAILED_STEPS = 8


def circuits_per_job(device: Device) -> int:
    """Return how many circuits to hand over at once. If any of them fails, all are lost."""
    if device.name.startswith("ionq."):  # one job, of reportedly 5,000 circuits at most
        return 4000
    is_serial_braket = device.name.startswith("braket.aws") and not getattr(
        device, "parallel", False
    )
    return 1 if is_ibm_runtime(device) or is_serial_braket else 100  # those send one at a time


def _identity(tape: QuantumScript) -> tuple[Any, ...]:
    """Tell circuits apart; a tape's own hash rounds angles and shortens long arrays."""
    values = tape.get_parameters(trainable_only=False)
    numeric = (np.asarray(value) for value in values)
    return tape.hash, hash(tuple(each.tobytes() for each in numeric if each.dtype != object))


class Step:
    """The results that one forward and backward pass has received, until it is finished."""

    def __init__(self, device: Device, failed: "FailedSteps") -> None:
        self.device, self._failed = device, failed
        self.received: list[tuple[QuantumScript, Any]] = []
        self.backward_passes = 0  # still to come

    @contextlib.contextmanager
    def attempt(self, is_backward: bool = False) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if self.received:
                self._failed.keep(self)
                _tell(error, len(self.received))
            raise
        self.backward_passes -= is_backward
        if self.backward_passes <= 0:
            self.received = []  # the next step expects fresh shots

    def recovered(self, tapes: Sequence[QuantumScript]) -> dict[int, Any]:
        """Take over the results that failed steps have for these circuits, by their places."""
        found = self._failed.take(tapes, self.device)
        self.received += [(tapes[index], result) for index, result in found.items()]
        return found


class FailedSteps:
    """The latest steps that failed. Each of their results is given out once."""

    def __init__(self) -> None:
        self._steps = collections.deque[Step](maxlen=_MOST_FAILED_STEPS)

    def keep(self, step: Step) -> None:
        if step not in self._steps:
            self._steps.append(step)

    def take(self, tapes: Sequence[QuantumScript], device: Device) -> dict[int, Any]:
        steps = [step for step in self._steps if step.received and step.device is device]
        wanted = collections.defaultdict(list)
        for index, tape in enumerate(tapes if steps else ()):
            wanted[_identity(tape)].append(index)
        found = {}
        for step in steps:
            left = []
            for tape, result in step.received:
                if places := wanted[_identity(tape)]:
                    found[places.pop(0)] = result
                else:
                    left.append((tape, result))
            step.received = left
        return found


def _tell(error: BaseException, count: int) -> None:
    note = (
        f"The results of {count:,} circuits had come back, and are kept. Repeating this step, with "
        "the same inputs and weights, sends only the others."
    )
    if len(error.args) == 1 and str(error) == error.args[0]:  # so that logs have it too
        error.args = (f"{error}\n{note}",)
    else:
        error.add_note(note)


def _pieces(
    tapes: Sequence[QuantumScript], places: list[int], most_circuits: int, most_gates: float
) -> Iterator[list[int]]:
    piece: list[int] = []
    gates = 0
    for place in places:
        # A measurement can add up to three gates to each wire, to change the basis.
        size = len(tapes[place].operations) + 3 * sum(
            len(m.wires) for m in tapes[place].measurements
        )
        if piece and (len(piece) == most_circuits or gates + size > most_gates):
            yield piece
            piece, gates = [], 0
        piece.append(place)
        gates += size
    if piece:
        yield piece


class Submitter(Proxy):
    """Sends a step's circuits to the device, and keeps each result as it comes."""

    def __init__(self, device: Device, step: Step, most_circuits: int | None) -> None:
        super().__init__(device)
        self._step = step
        self._limits = (
            (most_circuits, np.inf)
            if most_circuits
            else (circuits_per_job(device), MOST_GATES_PER_JOB)
        )

    def expect_backward(self) -> None:
        self._step.backward_passes += 1

    def going_back(self) -> contextlib.AbstractContextManager[None]:
        return self._step.attempt(is_backward=True)

    def execute(self, circuits: Any, execution_config: Any = None) -> Any:
        if getattr(execution_config, "use_device_gradient", False):  # it may keep states for that
            return super().execute(circuits, execution_config)
        results = self._step.recovered(circuits)
        waiting = [place for place in range(len(circuits)) if place not in results]
        counts = {"total": len(circuits), "initial": len(results)}
        with tqdm(desc=self.name, unit="circuit", delay=3, leave=False, **counts) as bar:
            for piece in _pieces(circuits, waiting, *self._limits):
                tapes = tuple(circuits[place] for place in piece)
                received = super().execute(tapes, execution_config)
                self._step.received += zip(tapes, received, strict=True)
                results.update(zip(piece, received, strict=True))
                bar.update(len(piece))
        return tuple(results[place] for place in range(len(circuits)))
