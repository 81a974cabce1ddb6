"""Compares the conditions of one session: contrasts, components, interaction and habituation."""

from .conditions import contrast_conditions
from .findings import FILES, StudyFindings
from .measuring import study_findings

__all__ = ["FILES", "StudyFindings", "contrast_conditions", "study_findings"]
