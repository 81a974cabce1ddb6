"""A recording, finished or growing, to the samples and events that the core takes."""
