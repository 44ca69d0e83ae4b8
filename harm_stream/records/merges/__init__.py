"""Patients who have several ids: how they are merged, corrected, unmerged and erased."""
