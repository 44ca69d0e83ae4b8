"""The CDS Hooks 2.0 service, by which an EHR shows predictions in a patient's chart."""
