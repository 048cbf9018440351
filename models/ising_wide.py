"""Find the ground energy of a 50-wire Ising chain by variational Monte Carlo."""

import math
import time
from collections.abc import Iterator

import numpy as np
import pennylane as qml
import torch
import training
from torch import nn

import blochn_pl as bn
from blochn_pl.nn import BlochNState

N_WIRES, STEPS, SAMPLES, FINAL_SAMPLES = 50, 300, 128, 20_000
REACHES = (1, 4, N_WIRES - 1)  # how far apart the wires of a sphere may be
EXACT_ENERGY = 1 - 1 / math.sin(math.pi / (4 * N_WIRES + 2))  # of free fermions


def build(reach: int) -> BlochNState:
    spheres = [s for s in bn.list_spheres(N_WIRES, max_order=2) if s[-1] - s[0] <= reach]
    return BlochNState(N_WIRES, spheres=spheres, phases=False).double()


@torch.no_grad()
def local_energies(angles: bn.Angles, bits: torch.Tensor) -> torch.Tensor:
    """Return <x|H|state> / <x|state> for each sample x. Their mean is the energy."""
    flips = torch.eye(N_WIRES + 1, N_WIRES, dtype=bits.dtype)  # the last flips nothing
    values = bn.amplitudes(bits[:, None] ^ flips, *angles)
    spins = 1.0 - 2 * bits
    return -(spins[:, 1:] * spins[:, :-1]).sum(-1) - values[:, :-1].sum(-1) / values[:, -1]


def train(reach: int, seed: int, steps: int) -> BlochNState:
    """Start from the uniform state, and keep its symmetry under flipping every spin.

    So only the pairs' angles are free: each qubit sphere takes back half of those on its wire,
    which keeps the effective angle at pi/4 on average.
    """
    state, rng = build(reach), np.random.default_rng(seed)
    spheres = state.spheres or ()
    is_pair = torch.tensor([len(sphere) == 2 for sphere in spheres])
    targets = torch.tensor([sphere[-1] for sphere in spheres])
    scales = torch.tensor([1 / max(1, sphere[-1] - sphere[0]) for sphere in spheres]) * is_pair
    nn.init.zeros_(state.theta)

    def angles() -> torch.Tensor:
        pairs = state.theta * scales  # far wires matter less, and get smaller steps
        totals = pairs.new_zeros(N_WIRES).index_add(0, targets, pairs)
        return torch.where(is_pair, pairs, math.pi / 2 - totals[targets])

    def losses() -> Iterator[torch.Tensor]:
        """Yield a number whose gradient estimates that of the energy."""
        current = bn.Angles(angles(), None, spheres)
        bits = bn.sample(SAMPLES, *current, seed=rng)
        energies = local_energies(current, bits)
        logarithms = bn.amplitudes(bits, *current, log=True).real
        yield 2 * ((energies - energies.mean()) * logarithms).mean()

    training.minimise(state, losses, steps, rate=0.02)
    state.theta.data = angles().detach()
    return state


def estimate(state: BlochNState, samples: int = FINAL_SAMPLES) -> tuple[float, float]:
    """Return the energy and its standard error, from samples that training has not seen."""
    bits = bn.sample(samples, *state(), seed=12345)
    energies = torch.cat([local_energies(state(), part) for part in bits.split(500)])
    return energies.mean().item(), energies.std().item() / samples**0.5


def energy_of_gates(state: BlochNState) -> float:
    """Run the state's circuit as a matrix product state, which needs a short reach."""
    wires = range(state.n_wires)
    hamiltonian = -qml.sum(*(qml.Z(w) @ qml.Z(w + 1) for w in wires[:-1]), *map(qml.X, wires))

    @qml.qnode(qml.device("default.tensor", wires=wires, method="mps", cutoff=1e-12))
    def circuit() -> qml.measurements.ExpectationMP:
        bn.BlochNEmbedding(state.theta.detach().numpy(), spheres=state.spheres, wires=wires)
        return qml.expval(hamiltonian)

    return float(circuit())


def show(name: str, state: BlochNState, seconds: float | None = None) -> None:
    (energy, error), timing = estimate(state), "" if seconds is None else f" {seconds:.0f} s |"
    above = 100 * (1 - energy / EXACT_ENERGY)
    print(f"| {name} | {len(state.theta)} | {energy:.3f} ± {error:.3f} | {above:.2f}% |{timing}")


def train_and_show(reach: int, seed: int, steps: int) -> BlochNState:
    start = time.perf_counter()
    state = train(reach, seed, steps)
    show(f"{reach}, seed {seed}", state, time.perf_counter() - start)
    return state


if __name__ == "__main__":
    parser = training.parser_for("ising_wide", __doc__)
    parser.add_argument("--steps", type=int, default=STEPS, help="steps of the optimiser")
    parser.add_argument("--predict", action="store_true", help="print the checkpoint's energies")
    parser.add_argument("--confirm", action="store_true", help="run its gates on default.tensor")
    options = training.parse(parser)
    print(f"exact ground energy {EXACT_ENERGY:.4f}\n")
    print("| reach | spheres | energy | above exact | time |")
    if options.predict or options.confirm:
        states = list(map(build, REACHES))
        training.restore(nn.ModuleList(states), options.checkpoint)
        for reach, state in zip(REACHES, states, strict=True):
            show(str(reach), state)
            if options.confirm and reach <= 4:
                print(f"  its gates on default.tensor: {energy_of_gates(state):.3f}")
    elif options.report:
        for reach in REACHES:
            for seed in training.SEEDS:
                train_and_show(reach, seed, options.steps)
    else:
        states = [train_and_show(reach, options.seed, options.steps) for reach in REACHES]
        training.save(nn.ModuleList(states), options.output, seed=options.seed)
