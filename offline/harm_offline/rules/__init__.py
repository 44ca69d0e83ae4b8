"""Markov chain Monte Carlo for HARM: a sampler for each prior, and the convergence checks that they share."""
