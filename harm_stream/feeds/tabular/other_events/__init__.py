"""Visits, drugs, measurements and procedures in tables."""
