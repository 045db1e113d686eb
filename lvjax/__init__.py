"""Lotka-Volterra models in JAX: write the equations once, then simulate, fit and analyse them."""

from importlib.metadata import version as _installed_version

import lazy_loader as _lazy_loader

from lvjax.runtime import configure_jax_on_import as _configure_jax_on_import

_configure_jax_on_import()

__version__ = _installed_version("lvjax")

# JAX takes seconds to import, which `lvjax --help` should not wait for.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
