"""rigctl's own controller: its firmware, what the two ends say, its driver and its emulator."""
