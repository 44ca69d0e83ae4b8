"""The sampler for the paper's prior. docs/paper-sampler.md derives it, and gives the references in full.

`sampler` is the way in. To read the rest, follow this order:

- what is sampled: `design`, `model` and `likelihood`;
- how it is sampled: `moves`;
- a run: `chain`, `warm_start` and `sampler`;
- what a run leaves: `posterior_means` and `stored_rules`.
"""
