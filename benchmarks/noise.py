"""Load digits on a simulation of IBM's noisy Jakarta, by our circuits and by Möttönen's."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import images
import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from qiskit_ibm_runtime.fake_provider import FakeJakartaV2

import blochn_pl as bn

WIRES, SHOTS, COUNT, SHOWN = range(6), 20_000, 10, 6
METHODS: dict[str, Callable] = {
    "Möttönen": qml.MottonenStatePreparation,
    "ours, exact": bn.BlochNAmplitudeEmbedding,
    "ours, 0.99": partial(bn.BlochNAmplitudeEmbedding, fidelity=0.99),
    "ours, 0.95": partial(bn.BlochNAmplitudeEmbedding, fidelity=0.95),
}


def measure(method: Callable, row: np.ndarray) -> tuple[np.ndarray, int, int]:
    """Return the measured distribution, and the CNOTs before and after routing."""
    from pennylane_qiskit.converter import circuit_to_qiskit

    backend = FakeJakartaV2()
    backend.set_options(seed_simulator=0)
    device = qml.device(
        "qiskit.remote", wires=WIRES, backend=backend, optimization_level=3, seed_transpiler=0
    )
    tape = qml.tape.QuantumScript([method(row, WIRES)], [qml.probs(WIRES)], shots=SHOTS)
    (sent,), _ = device.preprocess_transforms()([tape])
    (routed,) = device.compile_circuits([circuit_to_qiskit(sent, len(WIRES))])
    cnots = sum(gate.name == "CNOT" for gate in sent.operations)
    return np.ravel(qml.execute([tape], device)), cnots, routed.count_ops()["cx"]


def main(picture: Path) -> None:
    rows = images.digits(COUNT)
    shown = {"the data": rows**2}
    print("| circuit | CNOTs | after routing | classical fidelity |\n|---|---|---|---|")
    for name, method in METHODS.items():
        probabilities, cnots, routed = zip(*(measure(method, row) for row in rows), strict=True)
        shown[name] = np.array(probabilities)
        overlap = np.mean(np.sum(np.sqrt(shown[name]) * rows, axis=-1) ** 2)
        print(f"| {name} | {np.mean(cnots):.0f} | {np.mean(routed):.0f} | {overlap:.3f} |")
    print(f"| a uniform guess | | | {np.mean(rows.sum(axis=-1) ** 2) / 64:.3f} |")

    figure, grid = plt.subplots(len(shown), SHOWN, figsize=(7.4, 5.4), layout="constrained")
    for panels, (name, distributions) in zip(grid, shown.items(), strict=True):
        for axes, each in zip(panels, distributions, strict=False):
            image = axes.imshow(each.reshape(8, 8), cmap="gray_r", vmin=0, vmax=0.07)
            axes.set(xticks=[], yticks=[])
        panels[0].set_ylabel(name, rotation=0, ha="right", va="center")
    figure.colorbar(image, ax=grid, shrink=0.6, label="probability", extend="max")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path("runs/noise.png"))
    main(parser.parse_args().picture)
