"""Put data into PennyLane circuits as a hierarchy of Bloch spheres.

The torch modules are in ``blochn_pl.nn`` and the pictures in ``blochn_pl.plot``.
"""

from . import format_1  # noqa: F401  (lets released pickles load)
from .fitting.compression import compress
from .geometry.decoding import decode
from .geometry.encoding import encode
from .geometry.normal import normal_form
from .geometry.spheres import Angles, list_spheres
from .templates.amplitude import BlochNAmplitudeEmbedding
from .templates.embedding import BlochNEmbedding

__version__ = "0.1.0"

__all__ = [
    "Angles",
    "BlochNAmplitudeEmbedding",
    "BlochNEmbedding",
    "compress",
    "decode",
    "encode",
    "list_spheres",
    "normal_form",
]
