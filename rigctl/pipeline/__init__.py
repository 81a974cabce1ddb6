"""A protocol and a recording to results: the same code while it is recorded and afterwards."""
