"""A machine's wiring: read from a coupling map, and kept to by swaps if nothing better is known."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import networkx as nx

from ..fitting.moves import Edges
from .gates import Gate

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


def routed(gates: Iterable[Gate], edges: Edges, n_wires: int) -> list[Gate]:
    """Return gates that make the same state from |0...0>, with every CNOT on an edge.

    Going backwards from the end, each control is swapped along a shortest path to its target.
    Where the wires then start does not matter, as all are |0>.
    """
    paths = dict(nx.all_pairs_shortest_path(graph_of(edges, n_wires)))
    places, backwards = list(range(n_wires)), []
    for name, wires, angle in reversed(list(gates)):
        if name == "CNOT":
            for here, there in itertools.pairwise(paths[places[wires[0]]][places[wires[1]]][:-1]):
                backwards += [
                    Gate("CNOT", pair) for pair in ((here, there), (there, here), (here, there))
                ]
                places = [{here: there, there: here}.get(place, place) for place in places]
        backwards.append(Gate(name, tuple(places[wire] for wire in wires), angle))
    kept, touched = [], set[int]()
    for gate in reversed(backwards):
        if gate.name != "CNOT" or gate.wires[0] in touched:  # a control at |0> does nothing
            kept.append(gate)
            touched.update(gate.wires[-1:] if gate.name != "GlobalPhase" else ())
    return kept
