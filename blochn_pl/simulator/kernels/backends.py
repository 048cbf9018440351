"""What each of Lightning's devices is, and can be trusted with."""

from pennylane.devices import Device

from .lightning_internals import kokkos_execution_space

_LIGHTNING = ("lightning.qubit", "lightning.kokkos", "lightning.gpu", "lightning.amdgpu")
_HOST_SPACES = ("Serial", "OpenMP", "Threads", "HPX")


def is_lightning(device: Device) -> bool:
    """Tell whether it is one of Lightning's state-vector simulators."""
    return device.name in _LIGHTNING


def is_on_gpu(device: Device) -> bool:
    if device.name == "lightning.kokkos":  # its builds for GPUs go by the same name
        return kokkos_execution_space(device) not in _HOST_SPACES
    return device.name != "lightning.qubit"


def takes_matrices(device: Device) -> bool:
    """Tell whether the device can be trusted with more than one ``QubitUnitary``.

    ``lightning.gpu`` caches matrices by name and parameter, and there each has parameter 0.
    """
    return device.name != "lightning.gpu"
