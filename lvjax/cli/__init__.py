"""The `lvjax` command: a thin shell over the public functions.

JAX, matplotlib and pandas are imported only inside the functions that need them.
"""

from lvjax.cli.entry import main

__all__ = ["main"]
