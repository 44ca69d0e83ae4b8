"""Visits, drugs, measurements and procedures in FHIR, which are read under `--other-events`."""
