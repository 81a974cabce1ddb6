"""The operator's window. Importing this package does not import Qt: only the window's own process does."""
