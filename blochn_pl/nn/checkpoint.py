"""What a module's ``state_dict`` says about itself, so that a mismatched one is refused."""

from typing import Any, ClassVar

import torch

from ..geometry.spheres import check_count, top_order
from .saving import pop_version, versioned

FORMAT_VERSION = 1
_FIELDS = ("format version", "n_wires", "max_order")


def _is_close(stored: float, ours: int) -> bool:
    """Allow for the rounding in a mean of equal checkpoints."""
    return abs(stored - ours) <= 0.01 + 1e-5 * ours


class SphereModule(torch.nn.Module):
    """A module that stores its format version, ``n_wires`` and highest order as ``signature``.

    Shapes alone cannot tell all 7 spheres of 3 wires from the 7 qubit spheres of 7 wires.

    The signature and any other constants are plain attributes that the ``state_dict`` includes.
    As buffers they would be averaged, left empty by ``to_empty``, and refused by Opacus.
    """

    _constants: ClassVar[tuple[str, ...]] = ()

    def __init__(self, n_wires: int, max_order: int | None = None) -> None:
        super().__init__()
        self.n_wires = check_count(n_wires, "n_wires")
        self._set_signature(FORMAT_VERSION, self.n_wires, top_order(n_wires, max_order))

    def _set_signature(self, *fields: int) -> None:
        self._signature = fields
        self.signature = torch.tensor(fields, dtype=torch.float32, device="cpu")

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        like = next(self.parameters(), None)
        device = "cpu" if like is None or like.is_meta else like.device
        destination[prefix + "signature"] = self.signature.to(device, copy=True)
        for name in self._constants:
            destination[prefix + name] = getattr(self, name).to(device, like.dtype, copy=True)  # type: ignore[union-attr]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # Weights from elsewhere, such as a TorchLayer's, have no signature: shapes must do.
        if (stored := state_dict.pop(prefix + "signature", None)) is not None:
            self._check_signature(stored.tolist(), prefix)
        _, _, missing_keys, _, errors = args
        for name in self._constants:
            value, ours = state_dict.pop(prefix + name, None), getattr(self, name)
            if value is None:
                missing_keys.append(prefix + name)
            elif value.shape != ours.shape:
                errors.append(f"size mismatch for {prefix}{name}: {value.shape}, not {ours.shape}")
            else:
                setattr(self, name, value.detach().to("cpu", copy=True))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _check_signature(self, stored: list[float], prefix: str) -> None:
        for field, theirs, ours in zip(_FIELDS, stored, self._signature, strict=False):
            if not _is_close(theirs, ours):
                self._refuse(prefix + "signature", f"{field} {theirs:g}", f"{field} {ours}")

    def _refuse(self, key: str, theirs: str, ours: str) -> None:
        raise RuntimeError(
            f'Cannot load "{key}" into {type(self).__name__}: the checkpoint has {theirs}, and '
            f"this module has {ours}."
        )

    def __getstate__(self) -> dict[str, Any]:
        return versioned(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = pop_version(state, self)
        super().__setstate__(state)
        if version == 1:
            del self._buffers["signature"]
            self._set_signature(*self._signature)
            for name in self._constants:
                setattr(self, name, self._buffers.pop(name).cpu())  # type: ignore[union-attr]
