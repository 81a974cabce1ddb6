"""The XDF file format: written whole chunk by whole chunk, and read while it grows."""
