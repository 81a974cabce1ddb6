"""What every figure shares, in the report and in the window: units, head outlines, field maps and style."""
