"""Holding an export's facts until all its files are read, and then joining each patient's into events."""
