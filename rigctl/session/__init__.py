"""Live control: run, watch, doctor and threshold."""
