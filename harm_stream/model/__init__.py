"""The pure core: events in, predictions out. A file replay and the worker both run on it."""
