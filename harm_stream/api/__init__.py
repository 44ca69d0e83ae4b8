"""`read`, `fit`, `evaluate`, `rules` and `risk`, which Python users and the commands both call.

Each has a module of its own, so that reading does not wait for the sampler to load. `harm_stream` exports all five.
"""
