"""Outside formats, each read as a stream of events."""
