"""Checking a deployment's ground: that its topics, settings and permissions are what the stored table relies on.

`settings` judges the topics, `survey` reads where the table and the events stand, and `resumption` decides from that
where a worker goes on. `doctor` runs them all.
"""
