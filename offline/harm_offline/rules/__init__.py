"""Markov chain Monte Carlo for HARM. `fit` is the way in, and `base` says what each prior's sampler must do."""
