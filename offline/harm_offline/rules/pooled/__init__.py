"""The pooled prior's sampler, in two stages. docs/pooled-sampler.md derives it, and `sampler` is the way in.

HARM counts one report in several of a patient's rules. So what rules share is learned first, from the empty-lhs
rules alone (`shared`), and each pair's lift is learned given that (`lifts`). Nothing flows back, which makes this a
cut posterior (Plummer 2015).
"""
