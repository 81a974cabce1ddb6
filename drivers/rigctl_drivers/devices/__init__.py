"""One module per device, its emulator beside it."""
