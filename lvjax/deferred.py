"""Libraries that are slow to import and often not needed, imported at their first use."""

import importlib
from typing import TYPE_CHECKING, Any

__all__ = ["pd", "plt"]


class _DeferredModule:
    """Unlike importlib's lazy loader, it leaves `sys.modules` alone and is safe among threads."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        # Tools that inspect a module's globals ask each for such names.
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import matplotlib.pyplot as plt
    import pandas as pd
else:
    pd, plt = _DeferredModule("pandas"), _DeferredModule("matplotlib.pyplot")
