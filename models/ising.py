"""Find the ground energy of a transverse-field Ising chain with spheres up to order 1, 2 and 3."""

import pennylane as qml
import scipy.linalg
import torch
import training
from torch import nn

import blochn_pl as bn
from blochn_pl.nn import BlochNLayer, BlochNState

N_WIRES, ORDERS, STEPS = 10, (1, 2, 3), 600
HAMILTONIAN = -qml.sum(
    *(qml.Z(wire) @ qml.Z(wire + 1) for wire in range(N_WIRES - 1)),
    *(qml.X(wire) for wire in range(N_WIRES)),
)


def exact_energy() -> float:
    return float(scipy.linalg.eigvalsh(qml.matrix(HAMILTONIAN, range(N_WIRES)).real)[0])


def build() -> nn.ModuleList:
    """Return one model for each order; calling it gives its energy."""
    states = [BlochNState(N_WIRES, max_order=order, phases=False) for order in ORDERS]
    return nn.ModuleList(
        BlochNLayer(N_WIRES, encoder=state, ansatz=None, readout=[HAMILTONIAN]) for state in states
    ).double()


def train(seed: int, steps: int) -> nn.ModuleList:
    torch.manual_seed(seed)
    models = build()
    training.minimise(models, lambda: [torch.cat([model() for model in models]).sum()], steps, 0.05)
    return models


def show(runs: list[nn.ModuleList]) -> None:
    exact = exact_energy()
    print(f"exact ground energy {exact:.6f}\n")
    print("| highest order | energy | above exact | parameters | CNOTs |\n|---|---|---|---|---|")
    for order, models in zip(ORDERS, zip(*runs, strict=True), strict=True):
        energies = [model().item() for model in models]
        energy = training.mean_and_spread(energies, 4) if runs[1:] else f"{energies[0]:.4f}"
        gap, size = sum(energies) / len(runs) - exact, training.count_parameters(models[0])
        cnots = training.count_cnots(bn.BlochNEmbedding(*models[0].encoder(), wires=range(N_WIRES)))
        print(f"| {order} | {energy} | {gap:.1e} | {size} | {cnots} |")


if __name__ == "__main__":
    parser = training.parser_for("ising", __doc__)
    parser.add_argument("--steps", type=int, default=STEPS, help="steps of the optimiser")
    parser.add_argument("--predict", action="store_true", help="print the checkpoint's energies")
    options = training.parse(parser)
    if options.predict:
        models = build()
        training.restore(models, options.checkpoint)
        show([models])
    elif options.report:
        show([train(seed, options.steps) for seed in training.SEEDS])
    else:
        models = train(options.seed, options.steps)
        show([models])
        training.save(models, options.output, seed=options.seed)
