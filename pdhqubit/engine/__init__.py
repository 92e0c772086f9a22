"""Experiments as objects, and the one loop that runs, stores, resumes and replays them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
