"""Reads the files that people write: their bytes, TOML, tables, units and spelling.

What it forgives is listed in docs/protocols.md, and stored protocols rely on it, so it takes no less and
should take no more. It imports nothing else of `protocol`.
"""
