"""Files to a checked, seeded plan. Nothing here opens a device or a stream."""
