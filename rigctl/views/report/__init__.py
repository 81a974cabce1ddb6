"""report.html: one self-contained page."""

from .page import write_methods_report, write_report

__all__ = ["write_methods_report", "write_report"]
