"""Preflight checks: that a deployment's topics, settings and permissions are what the stored table relies on.

`settings` judges the topics, `survey` reads where the table and the events stand, and `resumption` decides from that
where a worker goes on. `doctor` runs them all.
"""
