"""PyTorch modules for hybrid models."""

from .amplitude_encoder import AmplitudeEncoder
from .layer import BlochNLayer
from .learned import BlochNState, SphereEncoder

__all__ = ["AmplitudeEncoder", "BlochNLayer", "BlochNState", "SphereEncoder"]
