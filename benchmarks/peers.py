"""qclib at its best."""

from typing import Any

import numpy as np
from qclib.state_preparation import BaaLowRankInitialize, LowRankInitialize


def qclib_gates(state: np.ndarray, fidelity: float) -> list[Any]:
    """Return its exact circuit and, below fidelity 1, its bounded-error and low-rank ones."""
    gates = [LowRankInitialize(state)]
    if fidelity < 1:
        options = {"max_fidelity_loss": 1 - fidelity, "use_low_rank": True}
        gates.append(BaaLowRankInitialize(state, opt_params=options))
        side = 2 ** ((len(state).bit_length() - 1) // 2)
        kept = np.cumsum(np.linalg.svd(state.reshape(side, -1), compute_uv=False) ** 2)
        rank = 2 ** int(np.argmax(kept >= fidelity)).bit_length()
        gates.append(LowRankInitialize(state, opt_params={"lr": rank}))
    return gates
