"""The report of a session or of a group: one self-contained page."""
