"""The few traits that standard formats give, spelled alike whichever they came in."""

_SEXES = {"f": "female", "m": "male", "o": "other", "a": "other", "u": None, "n": None, "unknown": None}


def sex(code: str | None) -> str | None:
    """As FHIR spells it, and None for unknown."""
    return _SEXES.get(code.lower(), code.lower()) if code else None


def age(birth: str | None, time: str | None) -> int | None:
    """Whole years between two ISO dates, as nearly as partial ones tell. A birth date never enters an event.

    >>> age("1970-06-15", "2024-06-14T10:00"), age("1970", "2024-01-01")
    (53, 54)
    """
    if not (birth and time):
        return None
    known = min(len(birth), len(time), 10)
    years = int(time[:4]) - int(birth[:4]) - (time[4:known] < birth[4:known])
    return years if years >= 0 else None
