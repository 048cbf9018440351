"""Classify digits under the noise of IBM's Jakarta: train on a simulator, then fine-tune there."""

import argparse
import copy
import dataclasses
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import classifier
import digits
import numpy as np
import pennylane as qml
import torch
import training
from qiskit import transpile
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeJakartaV2
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier
from torch import nn

import blochn_pl as bn
from blochn_pl.nn import TorchLayer

WIRES, SHOTS, MAX_CNOTS = range(6), 1000, 12
EDGES = [(0, 1), (3, 5), (1, 2), (4, 5), (1, 3)]  # Jakarta's, among its first six qubits
EPOCHS, TUNING_BATCH = 60, 32
# Z on each set of up to three wires: 41 numbers from one circuit, each good to 0.03 in 1,000 shots.
_SETS = [s for size in (1, 2, 3) for s in itertools.combinations(WIRES, size)]
_BITS = np.array(list(itertools.product((0, 1), repeat=len(WIRES))))
SIGNS = torch.tensor(np.array([(-1.0) ** _BITS[:, s].sum(-1) for s in _SETS]).T).float()


def ansatz(weights: torch.Tensor) -> None:
    """One CZ on each edge, between two layers of rotations."""
    qml.AngleEmbedding(weights[0], WIRES, rotation="Y")
    for edge in EDGES:
        qml.CZ(edge)
    qml.AngleEmbedding(weights[1], WIRES, rotation="Y")


def with_ours(inputs: Any, weights: torch.Tensor) -> Any:
    bn.BlochNAmplitudeEmbedding(inputs, WIRES)
    ansatz(weights)
    return qml.probs(WIRES)


def with_mottonen(inputs: Any, weights: torch.Tensor) -> Any:
    qml.MottonenStatePreparation(inputs, WIRES)
    ansatz(weights)
    return qml.probs(WIRES)


class Classifier(nn.Module):
    """The circuit, its Z correlations, and a linear head."""

    def __init__(self) -> None:
        super().__init__()
        qnode = qml.QNode(with_ours, qml.device("lightning.qubit", wires=WIRES))
        self.circuit = TorchLayer(qnode, {"weights": (2, len(WIRES))})
        self.head = nn.Linear(len(_SETS), 10)

    def forward(self, inputs: Any) -> torch.Tensor:
        correlations = self.circuit(inputs).float() @ SIGNS
        if self.training and not self.circuit.shots:  # twice the shot noise, for what is to come
            correlations = correlations + torch.randn_like(correlations) * 2 / math.sqrt(SHOTS)
        return self.head(10 * correlations)


def transpiling(circuit: Any) -> dict[str, Any]:
    """Ours stays on the qubits that it was fitted to; Möttönen's goes wherever Qiskit likes."""
    layout = {"initial_layout": list(WIRES)} if circuit is with_ours else {}
    return {"optimization_level": 3, "seed_transpiler": 0, **layout}


def on_the_machine(model: Classifier, circuit: Any = with_ours, seed: int = 0) -> Classifier:
    """Return a copy whose values come from the noisy backend, and gradients from a simulator."""
    backend = AerSimulator.from_backend(
        FakeJakartaV2(), method="density_matrix", max_parallel_threads=1
    )
    backend.set_options(seed_simulator=seed)
    # qiskit.aer takes a batch as one job and is much quicker, but it refuses to route a circuit.
    plugin = "qiskit.aer" if circuit is with_ours else "qiskit.remote"
    device = qml.device(plugin, wires=WIRES, backend=backend, **transpiling(circuit))
    noisy = copy.deepcopy(model)
    noisy.circuit.qnode = qml.QNode(circuit, device, shots=SHOTS)
    noisy.circuit.gradient_device = "lightning.qubit"
    return noisy


def compiled(rows: np.ndarray, cache: Path, n_jobs: int) -> bn.Preparations:
    cache.parent.mkdir(parents=True, exist_ok=True)
    options = {"max_cnots": MAX_CNOTS, "coupling_map": FakeJakartaV2().coupling_map}
    return bn.compile_states(rows, **options, n_jobs=n_jobs, checkpoint=cache)


def unit(rows: np.ndarray) -> torch.Tensor:
    return nn.functional.normalize(torch.tensor(rows))


def fit(
    model: Classifier, inputs: Any, labels: np.ndarray, batch: int, epochs: int, rate: float
) -> None:
    def losses() -> Iterator[torch.Tensor]:
        for chosen in torch.randperm(len(labels)).split(batch):
            yield nn.functional.cross_entropy(model(inputs[chosen]), torch.tensor(labels)[chosen])

    training.minimise(model, losses, epochs, rate)


def trained(inputs: Any, labels: np.ndarray, seed: int, epochs: int) -> Classifier:
    torch.manual_seed(seed)
    model = Classifier()
    fit(model, inputs, labels, classifier.BATCH, epochs, rate=0.02)
    return model


@torch.no_grad()
def accuracy(model: Classifier, inputs: Any, labels: np.ndarray) -> float:
    return float(np.mean(model.eval()(inputs).argmax(-1).numpy() == labels))


def cnots_as_run(model: Classifier, inputs: Any, count: int = 20) -> float:
    """Return the mean CNOTs of embedding and ansatz after routing, over the first rows."""
    from pennylane_qiskit.converter import circuit_to_qiskit

    counts, options = [], transpiling(model.circuit.func)
    for index in range(min(count, len(inputs))):
        tape = qml.tape.make_qscript(model.circuit.func)(
            inputs[index], model.circuit.weights.detach()
        )
        (tape,), _ = qml.transforms.decompose(
            tape, gate_set={"RY", "RZ", "CNOT", "CZ", "GlobalPhase"}
        )
        (tape,), _ = qml.transforms.convert_to_numpy_parameters(tape)
        circuit = transpile(circuit_to_qiskit(tape, len(WIRES)), FakeJakartaV2(), **options)
        counts.append(circuit.count_ops()["cx"])
    return float(np.mean(counts))


def show(name: str, model: Classifier, inputs: Any, labels: np.ndarray, sent: int = 0) -> None:
    if not model.circuit.shots:
        print(f"| {name} | {accuracy(model, inputs, labels):.3f} | | |", flush=True)
        return
    with qml.Tracker(model.circuit.device) as tracker:
        score = accuracy(model, inputs, labels)
    circuits = f"{sent:,} + " * bool(sent) + f"{tracker.totals['executions']:,}"
    print(f"| {name} | {score:.3f} | {cnots_as_run(model, inputs):.0f} | {circuits} |", flush=True)


def main(options: argparse.Namespace) -> None:
    rows, labels = (each[: options.rows] for each in digits.RECIPE.load())
    numbered = dataclasses.replace(digits.RECIPE, load=lambda: (np.arange(len(rows)), labels))
    training_part, held_out, train_labels, test_labels = dataclasses.astuple(
        numbered.split(options.validate)
    )
    prepared = compiled(rows, options.cache / f"digits-{len(rows)}-on-jakarta.npz", options.jobs)
    train, test = prepared[training_part], prepared[held_out]
    data = classifier.Data(rows[training_part], rows[held_out], train_labels, test_labels)
    print("| model | accuracy | CNOTs as run | circuits sent |\n|---|---|---|---|")
    if options.predict:
        model = Classifier()
        training.restore(model, options.checkpoint)
        show("checkpoint, under noise", on_the_machine(model), test, test_labels)
        return

    model = trained(train, train_labels, options.seed, options.epochs)
    show("ours, noiseless", model, test, test_labels)
    if options.report:
        exact = trained(unit(data.train_rows), train_labels, options.seed, options.epochs)
        show("exact embedding, noiseless", exact, unit(data.test_rows), test_labels)
        show(
            "Möttönen, under noise",
            on_the_machine(exact, with_mottonen),
            unit(data.test_rows),
            test_labels,
        )
        for name, estimator in (
            ("logistic regression", LogisticRegression(max_iter=2000)),
            ("MLP, 100 hidden units", MLPClassifier(max_iter=1000, random_state=options.seed)),
        ):
            print(f"| {name} | {digits.RECIPE.baseline(estimator, data):.3f} | | |", flush=True)
    noisy = on_the_machine(model)
    show("ours, under noise", noisy, test, test_labels)
    with qml.Tracker(noisy.circuit.device) as tracker:
        fit(noisy, train, train_labels, TUNING_BATCH, epochs=1, rate=0.002)
    show("ours, fine-tuned under noise", noisy, test, test_labels, tracker.totals["executions"])
    training.save(noisy, options.output, seed=options.seed)


if __name__ == "__main__":
    parser = training.parser_for("hardware", __doc__)
    parser.add_argument("--epochs", type=int, default=EPOCHS, help="passes on the simulator")
    parser.add_argument("--rows", type=int, help="use only the first so many images")
    parser.add_argument("--jobs", type=int, default=1, help="processes that compile the images")
    parser.add_argument("--cache", type=Path, default=Path("runs"), help="keeps compiled images")
    parser.add_argument("--validate", action="store_true", help="score on a validation split")
    parser.add_argument("--predict", action="store_true", help="score the checkpoint under noise")
    main(training.parse(parser))
