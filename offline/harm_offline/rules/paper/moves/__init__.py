"""The moves that a chain makes in a sweep. To read them, follow this order:

- the main move: `split_hmc`, in the coordinates of `preconditioner`, which `adaptation` learns;
- the moves of one effect at a time: `augmentation`, then `crank_nicolson` and `iwls`;
- the moves that need no likelihood: `gibbs`.
"""
