"""What a module's ``state_dict`` says about itself, so that a mismatched one is refused."""

from typing import Any

import torch

from ..geometry.spheres import check_count, top_order

FORMAT_VERSION = 1
_FIELDS = ("format version", "n_wires", "max_order")


class SphereModule(torch.nn.Module):
    """A module that stores its format version, ``n_wires`` and highest order as ``signature``.

    Shapes alone cannot tell all 7 spheres of 3 wires from the 7 qubit spheres of 7 wires.
    """

    signature: torch.Tensor

    def __init__(self, n_wires: int, max_order: int | None = None) -> None:
        super().__init__()
        self.n_wires = check_count(n_wires, "n_wires")
        self._signature = (FORMAT_VERSION, self.n_wires, top_order(n_wires, max_order))
        self.register_buffer("signature", torch.tensor(self._signature))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # Weights from elsewhere, such as a TorchLayer's, have no signature: shapes must do.
        stored = state_dict.setdefault(prefix + "signature", torch.tensor(self._signature))
        for field, theirs, ours in zip(_FIELDS, stored.tolist(), self._signature, strict=False):
            if theirs != ours:
                raise RuntimeError(
                    f'Cannot load "{prefix}signature" into {type(self).__name__}: the checkpoint '
                    f"has {field} {theirs}, and this module has {field} {ours}."
                )
        super()._load_from_state_dict(state_dict, prefix, *args)
