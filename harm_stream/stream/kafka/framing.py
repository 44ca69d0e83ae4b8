"""The frame that Confluent's serializers put before a message: a magic byte, and the schema's id or GUID."""

_FRAME_BYTES = {b"\x00": 1 + 4, b"\x01": 1 + 16}


def unframed(value: bytes) -> bytes:
    r"""JSON starts with neither magic byte. The schema is not looked up, since every event is checked anyway.

    >>> unframed(b'\x00\x00\x00\x00\x07{}'), unframed(b"{}")
    (b'{}', b'{}')
    """
    return value[_FRAME_BYTES.get(value[:1], 0) :]
