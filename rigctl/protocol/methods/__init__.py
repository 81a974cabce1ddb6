"""The keys under `[analysis]` that ask for more than an average. docs/source-analysis.md describes them."""

from .methods import Methods

__all__ = ["Methods"]
