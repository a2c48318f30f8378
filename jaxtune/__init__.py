"""Probabilistically robust controller tuning (Chin et al., arXiv:2102.09738), in JAX."""

from importlib import import_module as _import_module
from importlib.metadata import version as _version

import lazy_loader

from jaxtune.base.display import register_presenter as _register_presenter
from jaxtune.compilation.xla_flags import configure as _configure

# The public names are in __init__.pyi. Each is imported on first use, as JAX is slow to load.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = _version("jaxtune")

_configure()
_register_presenter(lambda: _import_module("jaxtune.report.presenter"))
