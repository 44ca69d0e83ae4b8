"""Names for codes, and groups of codes."""
