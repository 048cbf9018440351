"""The overlaps of a state with its cotangent, on the wires of each block in a layer."""

import math

import numpy as np
import torch

_WIRES_PER_PRODUCT = 4  # one product over several blocks costs less than one for each
_SHORTEST_PRODUCT = 8  # below it, one long product after a copy beats many short ones


def group_wires(blocks: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """Pack the disjoint wires of a layer's blocks into groups of about equal size."""
    total = sum(map(len, blocks))
    most = math.ceil(total / math.ceil(total / _WIRES_PER_PRODUCT))
    groups: list[tuple[int, ...]] = []
    for positions in sorted(blocks, key=min):
        joins = groups and len(groups[-1]) + len(positions) <= most
        groups.append(tuple(sorted((groups.pop() if joins else ()) + positions)))
    return groups


def group_overlap(pair: np.ndarray, group: tuple[int, ...]) -> np.ndarray:
    """Return ψ c† on the group's wires, flat, from a state ψ followed by its cotangent c."""
    both, size = torch.from_numpy(pair), 2 ** len(group)
    if group[-1] - group[0] < len(group) and len(pair) >> (group[-1] + 2) >= _SHORTEST_PRODUCT:
        both = both.view(2, 2 ** group[0], size, -1)
        return torch.bmm(both[0], both[1].mH).numpy().sum(0).ravel()
    others = [1 + wire for wire in range(group[-1] + 2) if wire not in group]
    both = both.view(2, *[2] * (group[-1] + 1), -1).permute(0, *(1 + w for w in group), *others)
    both = both.reshape(2, size, -1)
    return (both[0] @ both[1].mH).numpy().ravel()


def traced_entries(block: tuple[int, ...], group: tuple[int, ...]) -> np.ndarray:
    """Return which entries of a group's overlap add up to each of a block's, one row for each."""
    size = 2 ** len(group)
    axes = [group.index(wire) for wire in (*block, *(w for w in group if w not in block))]
    values = np.arange(size).reshape((2,) * len(group)).transpose(axes).reshape(2 ** len(block), -1)
    return (values[:, None] * size + values[None]).reshape(4 ** len(block), -1)
