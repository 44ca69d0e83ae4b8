"""Observed against expected reports since a snapshot's data ended, and the alarms that their gaps raise."""
