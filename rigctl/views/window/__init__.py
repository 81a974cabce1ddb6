"""The operator's window. Importing this package does not import Qt: only the window's own process does."""

from .operator import WindowOperator, has_display

__all__ = ["WindowOperator", "has_display"]
