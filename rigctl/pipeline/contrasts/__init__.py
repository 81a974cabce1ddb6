"""Compares the conditions of one session: contrasts, components, interaction and habituation."""

from .conditions import contrast_conditions
from .findings import FILES, ComparisonResults
from .measuring import study_findings

__all__ = ["FILES", "ComparisonResults", "contrast_conditions", "study_findings"]
