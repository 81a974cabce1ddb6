"""The report of a group, and the figures that compare one session's conditions."""

from .session import study_figures

__all__ = ["study_figures"]
