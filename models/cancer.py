"""Classify the Wisconsin breast cancer data with a learned encoder of order 2 on 4 wires."""

from typing import Any

import classifier
import pennylane as qml
import torch
import training
from sklearn.datasets import load_breast_cancer
from torch import nn

import blochn_pl as bn
from blochn_pl.nn import BlochNLayer, SphereEncoder

N_FEATURES, N_WIRES, SHOTS = 30, 4, 1000


def build(layers: int, **device: Any) -> nn.Sequential:
    encoder = SphereEncoder(N_FEATURES, N_WIRES, max_order=2)
    return nn.Sequential(
        nn.BatchNorm1d(N_FEATURES, affine=False, momentum=None),  # learns to standardise
        BlochNLayer(
            N_WIRES, encoder=encoder, **classifier.ansatz_options(layers, N_WIRES), **device
        ),
        nn.Linear(N_WIRES, 2),
    )


RECIPE = classifier.Recipe(
    "cancer", lambda: load_breast_cancer(return_X_y=True), build, layers=1, epochs=40, rate=0.01
)


def on_noisy_backend(model: nn.Sequential) -> nn.Sequential:
    """Return the same model on a simulation of IBM's Manila; this needs pennylane-qiskit."""
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    backend = FakeManilaV2()
    backend.set_options(seed_simulator=0)
    device = qml.device("qiskit.remote", wires=N_WIRES, backend=backend, seed_transpiler=0)
    noisy = build(len(model.state_dict()["1.weights"]), qdevice=device, shots=SHOTS)
    noisy.load_state_dict(model.state_dict())
    return noisy.eval()


def details(model: nn.Sequential, data: classifier.Data) -> None:
    angles = SphereEncoder(N_FEATURES, N_WIRES, max_order=2)(torch.zeros(N_FEATURES))
    cnots = training.count_cnots(bn.BlochNEmbedding(*angles, wires=range(N_WIRES)))
    print(f"\nCNOTs of the embedding {cnots}")
    print(f"checkpoint accuracy {classifier.accuracy(model, data):.3f}")
    print(f"with noise and {SHOTS} shots {classifier.accuracy(on_noisy_backend(model), data):.3f}")


if __name__ == "__main__":
    classifier.main(RECIPE, training.parse(classifier.parser_for(RECIPE, __doc__)), details)
