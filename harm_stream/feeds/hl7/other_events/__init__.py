"""Visits, procedures, results and drugs in HL7 v2, which are read under `--other-events`."""
