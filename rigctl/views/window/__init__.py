"""The operator's window. Importing this package does not import Qt: only the window's own process does."""

from .proxy import WindowProxy, has_display

__all__ = ["WindowProxy", "has_display"]
