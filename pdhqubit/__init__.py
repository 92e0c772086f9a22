"""Pound-Drever-Hall readout of superconducting qubits."""

import lazy_loader

# Each name is imported on first use, so that the command line starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
