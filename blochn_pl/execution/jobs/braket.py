"""Amazon Braket, which bills each task. A task is one circuit or, where offered, a program set."""

from collections.abc import Sequence

from pennylane.tape import QuantumScript

from .provider import Limits, Provider


class Braket(Provider):
    def _set_size(self, tape: QuantumScript) -> int | None:
        """Return the most circuits in a program set, if the plugin would put this one in one."""
        has_sets = tape.shots and not tape.shots.has_partitioned_shots
        return self.device._max_program_set_executables if has_sets else None

    def kind_of(self, tape: QuantumScript) -> tuple[int, ...]:
        return tuple(tape.shots)

    def limits(self, tape: QuantumScript) -> Limits:
        if self.device._parallel:  # its tasks wait side by side
            return Limits()
        return Limits(circuits=self._set_size(tape) or 1)

    def count_jobs(self, piece: Sequence[QuantumScript]) -> int:
        return -(-len(piece) // (self._set_size(piece[0]) or 1))
