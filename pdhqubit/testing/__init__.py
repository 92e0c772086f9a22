"""The tests that any adapter must pass, for pytest. See docs/add-an-instrument.md."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
