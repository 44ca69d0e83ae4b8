"""Named outcomes: sets of codes that a care team wants to know the risk of. docs/worklists.md describes them.

`definitions` says what one is, `code_sets` which codes count, and `eligibility` whom it is asked of, by `criteria`.
`forecaster` gives a patient's risk, with its interval and its `factors`, and `worklist` puts patients in order.
"""
