"""Splitting a stream into lines, wherever its chunks happen to end."""

import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from harm_stream import InputError
from harm_stream.feeds.containers.sources import ByteSource


def in_chunks(data, size):
    stream = io.BytesIO(data)
    return ByteSource("pipe", lambda wanted: stream.read(min(wanted, size)))


@given(pieces=st.lists(st.sampled_from([b"a", b"bc", b"\r", b"\n", b"\r\n"])), size=st.integers(1, 8))
def test_lines_do_not_depend_on_the_chunks(pieces, size):
    data = b"".join(pieces)
    lines = in_chunks(data, size).lines(limit=1_000_000)
    assert [line.rstrip(b"\r\n") for line in lines] == data.splitlines()


def test_a_line_may_reach_the_limit_and_a_longer_one_is_named():
    data = b"a\nb\n" + b"c" * 20 + b"\r\n" + b"d" * 21 + b"\r\n"
    with pytest.raises(InputError, match="pipe, line 4: the line is over the limit of 20 bytes"):
        list(in_chunks(data, 7).lines(limit=20))
