"""The rules that apply to a patient: their `evidence`, their `priors`, and the `candidates` that are scored."""
