"""Runs and supervises one session, and owns the session folder."""
