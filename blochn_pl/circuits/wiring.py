"""A machine's wiring: read from a coupling map, and kept to by swaps if nothing better is known."""

import collections
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import networkx as nx

from ..fitting.circuits.moves import Edges
from .gates import Gate

_LOOKAHEAD = 16  # CNOTs
_FORMS = 'pairs of wires, a networkx graph, a Qiskit CouplingMap, "line" or "all"'


def graph_of(edges: Edges, n_wires: int) -> nx.Graph:
    graph = nx.empty_graph(n_wires)
    graph.add_edges_from(edges)
    return graph


def _labelled_pairs(coupling_map: Any, wires: Sequence[Any]) -> list[tuple[Any, ...]]:
    if isinstance(coupling_map, str):
        if coupling_map not in ("line", "all"):
            raise ValueError(f"coupling_map must be {_FORMS}, got {coupling_map!r}")
        return list(
            itertools.pairwise(wires)
            if coupling_map == "line"
            else itertools.combinations(wires, 2)
        )
    if hasattr(coupling_map, "get_edges"):  # Qiskit's, of a whole machine, which may be larger
        if unknown := [wire for wire in wires if wire not in coupling_map.physical_qubits]:
            raise ValueError(f"coupling_map has no qubit for wire {unknown[0]!r}")
        return [tuple(pair) for pair in coupling_map.get_edges() if set(pair) <= set(wires)]
    try:
        is_graph = isinstance(coupling_map, nx.Graph)
        return [tuple(pair) for pair in (coupling_map.edges() if is_graph else coupling_map)]
    except TypeError:
        raise ValueError(f"coupling_map must be {_FORMS}, got {coupling_map!r}") from None


def edges_of(coupling_map: Any, wires: Sequence[Any]) -> Edges:
    """Return the map as sorted pairs of positions in ``wires``, with no direction."""
    position, edges = {wire: index for index, wire in enumerate(wires)}, set()
    for pair in _labelled_pairs(coupling_map, wires):
        if len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(f"coupling_map must list pairs of two different wires, got {pair}")
        if unknown := [wire for wire in pair if wire not in position]:
            raise ValueError(
                f"coupling_map names the unknown wire {unknown[0]!r}; the wires are {list(wires)}. "
                "Keep only the edges between those."
            )
        edges.add((min(map(position.__getitem__, pair)), max(map(position.__getitem__, pair))))
    checked = tuple(sorted(edges))
    apart = set(range(len(wires))) - nx.node_connected_component(graph_of(checked, len(wires)), 0)
    if apart:
        raise ValueError(
            f"coupling_map is disconnected: no path joins wire {wires[0]!r} to the wires "
            f"{[wires[index] for index in sorted(apart)]}"
        )
    return checked


def _swaps_to_meet(path: list[int], meeting: int) -> list[tuple[int, int]]:
    """Return the swaps that bring both ends of a path to its edge ``meeting``, as (from, to)."""
    return [*itertools.pairwise(path[: meeting + 1]), *itertools.pairwise(path[:meeting:-1])]


def _after_swaps(places: list[int], swaps: list[tuple[int, int]]) -> list[int]:
    for here, there in swaps:
        places = [there if place == here else here if place == there else place for place in places]
    return places


def routed(gates: Sequence[Gate], edges: Edges, n_wires: int) -> list[Gate]:
    """Return gates that make the same state from |0...0>, with every CNOT on an edge.

    Going backwards from the end, the two wires of each CNOT are swapped along a shortest path, to
    meet where the next CNOTs are shortest. Where they then start does not matter, as all are |0>.
    """
    paths = dict(nx.all_pairs_shortest_path(graph_of(edges, n_wires)))
    places, backwards = list(range(n_wires)), list[Gate]()
    pairs = collections.deque(gate.wires for gate in reversed(gates) if gate.name == "CNOT")
    # Rotations wait for their wire's next CNOT, so that a swap can cancel against the last one.
    waiting: list[list[Gate]] = [[] for _ in places]

    def distance_ahead(swaps: list[tuple[int, int]]) -> float:
        moved, ahead = _after_swaps(places, swaps), enumerate(itertools.islice(pairs, _LOOKAHEAD))
        return sum(0.8**step * len(paths[moved[a]][moved[b]]) for step, (a, b) in ahead)

    def add_rotations(wires: Iterable[int]) -> None:
        for wire in wires:
            backwards.extend(gate._replace(wires=(places[wire],)) for gate in waiting[wire])
            waiting[wire].clear()

    for gate in reversed(gates):
        if gate.name != "CNOT":
            waiting[gate.wires[0]].append(gate)
            continue
        control, target = pairs.popleft()
        if len(path := paths[places[control]][places[target]]) > 2:
            swaps = min(
                (_swaps_to_meet(path, at) for at in range(len(path) - 1)), key=distance_ahead
            )
            places = _after_swaps(places, swaps)
            for pair in swaps:
                if backwards and backwards[-1].wires in (pair, pair[::-1]):
                    last = backwards.pop()
                    backwards += [Gate("CNOT", last.wires[::-1]), last]
                else:
                    backwards += [Gate("CNOT", wires) for wires in (pair, pair[::-1], pair)]
        add_rotations(gate.wires)
        backwards.append(Gate("CNOT", (places[control], places[target])))
    add_rotations(range(n_wires))
    return _without_idle_cnots(backwards[::-1])


def _without_idle_cnots(gates: list[Gate]) -> list[Gate]:
    """Drop those whose control is still |0>, as in a swap with a fresh wire."""
    kept, touched = [], set[int]()
    for gate in gates:
        if gate.name != "CNOT" or gate.wires[0] in touched:
            kept.append(gate)
            touched.update(gate.wires[-1:] if gate.name != "GlobalPhase" else ())
    return kept
