"""Dates, codes and traits, each spelled one way whichever format they came in."""
