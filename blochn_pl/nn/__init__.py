"""PyTorch modules for hybrid models."""

from . import format_1  # noqa: F401  (lets released pickles load)
from .amplitude_encoder import AmplitudeEncoder
from .layer import BlochNLayer
from .learned import BlochNState, SphereEncoder

__all__ = ["AmplitudeEncoder", "BlochNLayer", "BlochNState", "SphereEncoder"]
