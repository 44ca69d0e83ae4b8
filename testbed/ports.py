"""Ports for servers that must be told theirs before they start."""

import itertools
import os
from contextlib import suppress

from harm_stream.stream.kafka.embedded import free_port

# The system may offer one port twice, or give it to a client meanwhile. It does neither below 32,768.
_RANGE = range(10_000, 32_000)
_BLOCK = 200  # so that test processes that run side by side start far apart
_candidates = itertools.islice(itertools.cycle(_RANGE), os.getpid() * _BLOCK % len(_RANGE), None)


def spare_port():
    while True:
        with suppress(OSError):
            return free_port(next(_candidates))
