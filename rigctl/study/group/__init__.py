"""Combines participants."""
