"""The `[analysis]` table of a protocol."""
