"""The few traits that standard formats give, spelled alike whichever they came in."""

from harm_stream.records.times import DATE_LENGTH

# The letters are those of HL7 v2's table 0001, in which A is ambiguous and N is not applicable.
_SEXES = {"f": "female", "m": "male", "o": "other", "a": "other", "u": None, "n": None, "unknown": None}
_YEAR_LENGTH = len("2024")
_OLDEST = 130  # an older patient's birth date was hidden or mistyped


def sex(code: str | None) -> str | None:
    """The sex as FHIR spells it, or None if it is unknown."""
    if not code:
        return None
    word = code.lower()
    return _SEXES.get(word, word)


def age(birth: str | None, time: str | None, *, lacks_century: bool = False) -> int | None:
    """Whole years between two ISO dates, as nearly as partial ones tell. A birth date never enters an event.

    >>> age("1970-06-15", "2024-06-14T10:00"), age("1970", "2024-01-01")
    (53, 54)
    """
    if not (birth and time):
        return None
    years = int(time[:_YEAR_LENGTH]) - int(birth[:_YEAR_LENGTH])
    month_and_day = slice(_YEAR_LENGTH, min(len(birth), len(time), DATE_LENGTH))  # as far as both give them
    if time[month_and_day] < birth[month_and_day]:
        years -= 1
    if lacks_century:
        years %= 100
    return years if 0 <= years <= _OLDEST else None
