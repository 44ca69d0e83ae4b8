"""Assigning authorities: the hospitals and systems that give patients their numbers.

One is written as all its names with "&" between them, as HL7 v2 does. It is blank if it is not known.
"""

from harm_stream.errors import InputError

_OID_PREFIX = "urn:oid:"  # how FHIR writes an OID, which HL7 v2 leaves bare


def _names(authority: str) -> set[str]:
    return {name.strip().casefold().removeprefix(_OID_PREFIX) for name in authority.split("&")} - {""}


def are_one(authority: str, other: str) -> bool:
    """Whether the two have a name in common.

    >>> are_one("NORTH&1.2.3", "urn:oid:1.2.3"), are_one("NORTH", "SOUTH"), are_one("", "")
    (True, False, False)
    """
    return not _names(authority).isdisjoint(_names(other))


def joined(*authorities: str) -> str:
    """One authority with the names of all these."""
    names = [name for authority in authorities for name in authority.split("&") if name]
    return "&".join(dict.fromkeys(names))


def check_same(earlier: str | None, later: str | None) -> None:
    """Refuse a number that two authorities have both given out, since it is then two people's."""
    if earlier and later and earlier != later and not are_one(earlier, later):
        raise InputError(
            f"this patient's number is from {later}, and the same number came earlier from {earlier}. To keep them "
            "apart, pass --qualify-ids. If the two are one authority, pass both to --id-authority, with a comma between"
        )
