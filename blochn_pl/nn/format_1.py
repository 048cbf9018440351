"""The private modules that pickles of format 1 name."""

import sys

from ..execution import devices, readout, runner, sources

for _module in (devices, readout, runner, sources):
    sys.modules[_module.__name__.replace(".execution.", ".nn.")] = _module
