import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harm_stream import SnapshotError
from harm_stream.model.snapshot import decode_snapshot, encode_snapshot


def test_a_snapshot_names_its_data_and_settings_but_no_patient(snapshot, snapshot_file):
    assert (snapshot.source.names, snapshot.settings.prior) == (["patients.csv", "train.csv"], "paper")
    assert encode_snapshot(snapshot) == snapshot_file.read_bytes()
    assert msgpack.packb("p01") not in snapshot_file.read_bytes()


@given(st.data())
def test_any_flipped_or_missing_byte_is_refused(snapshot_file, data):
    whole = snapshot_file.read_bytes()
    at = data.draw(st.integers(0, 130) | st.integers(0, len(whole) - 1))
    flipped = bytearray(whole)
    flipped[at] ^= data.draw(st.integers(1, 255))
    for damaged in (whole[:at], bytes(flipped)):
        with pytest.raises(SnapshotError):
            decode_snapshot(damaged)


def test_a_newer_snapshot_says_to_upgrade(snapshot_file):
    with pytest.raises(SnapshotError, match=r"version 99.*Upgrade"):
        decode_snapshot(msgpack.packb(msgpack.unpackb(snapshot_file.read_bytes()) | {"version": 99}))
