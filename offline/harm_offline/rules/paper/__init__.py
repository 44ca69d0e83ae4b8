"""The sampler for the paper's prior. docs/paper-sampler.md derives it, and gives the references in full.

`sample` and `sample_briefly` are the way in. To read the rest, follow this order:

- what is sampled: `design`, `model` and `likelihood`;
- how it is sampled: `moves`;
- a run: `chain`, `warm_start` and `sampler`;
- what a run leaves: `posterior_means` and `predictive_check`.
"""

from harm_offline.rules.paper.design import Design, LabelledDesign, lay_out
from harm_offline.rules.paper.sampler import Posterior, needed_bytes, sample, sample_briefly

__all__ = [
    "Design",
    "LabelledDesign",
    "Posterior",
    "lay_out",
    "needed_bytes",
    "sample",
    "sample_briefly",
]
