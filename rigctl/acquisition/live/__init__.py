"""LSL: finding, recording and publishing streams."""
