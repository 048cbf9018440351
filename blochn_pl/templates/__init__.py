"""The PennyLane operations."""

from . import default_qubit  # noqa: F401  (registers the kernels)
