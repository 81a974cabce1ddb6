"""The window's tabs. Only the one in front is drawn."""
