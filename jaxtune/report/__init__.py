"""Plots and the HTML report. Each plot draws on `ax`, or on a new figure, and returns the axes."""

import lazy_loader

# Matplotlib is slow to import, and summaries do not need it. The names are in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
