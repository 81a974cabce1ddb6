class AnalysisError(ValueError):
    """The data or the settings do not allow what was asked. The message names the cause."""
