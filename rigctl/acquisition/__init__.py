"""Streams to a recording (`live`, `xdf`), and any recording to aligned samples and events (`aligned`)."""
