"""The second stage: each pair's lift, given what rules share.

`totals` sums over patients, and `entries` arranges those sums for some left-hand sides. `chain` samples under the
prior in `gamma_poisson`, and `estimates` keeps what a snapshot needs.
"""
