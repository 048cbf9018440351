"""A gate as plain data, and rotations that depend on parities of other wires."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Tensor
from ..geometry.spheres import sphere_of


class Gate(NamedTuple):
    """A PennyLane gate by name. Its last wire is the target, and the others are controls."""

    name: str
    wires: tuple[int, ...]
    angle: Tensor = None


def gray_rank(mask: int) -> int:
    """Return the place of ``mask`` in the Gray code."""
    shift = 1
    while mask >> shift:
        mask ^= mask >> shift
        shift *= 2
    return mask


def gray_code(bits: int) -> np.ndarray:
    steps = np.arange(2**bits)
    return steps ^ (steps >> 1)


def parity_walk(
    name: str,
    terms: Iterable[tuple[int, Tensor]],
    controls: Sequence[int],
    target: int,
    start: int = 0,
) -> Iterator[Gate]:
    """Rotate by each ``(mask, angle)``, negated where the masked controls have odd parity.

    A step between two masks costs one CNOT for each control in which they differ. The walk
    goes from ``start`` through the terms to mask 0.
    """
    here = start
    for mask, angle in [*terms, (0, None)]:
        for bit in sphere_of(here ^ mask):
            yield Gate("CNOT", (controls[bit], target))
        if angle is not None:
            yield Gate(name, (target,), angle)
        here = mask
