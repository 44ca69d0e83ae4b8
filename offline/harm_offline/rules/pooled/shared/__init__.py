"""The first stage: what all of a condition's rules share, from the empty-lhs rules alone.

Read `model` and `chain` first. A sweep takes sums over patients (`augmentation`, `empty_rules`, `patient_levels`),
and moves the conditions' parameters given those (`condition_effects`, `trait_effects`, `translation`). `sharded`
makes the same sweep over a cohort's shards, and `estimates` keeps what a snapshot needs.
"""
