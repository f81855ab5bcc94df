"""Summaries and plots of a study's results, and pictures of a fit."""

import lazy_loader as _lazy_loader

# Each name loads on first use, so that a fit's page, which needs no Matplotlib, does not wait for it.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
