"""How a condition is written for a person: its name, its code, and the patient's own codes for it."""

from collections.abc import Sequence

from harm_stream.model.prediction import Code, Raiser, Recommendation, Risk

_MOST_LISTED = 3


def label(code: str, display: str | None, sent_as: Sequence[Code] = ()) -> str:
    """Write the code beside its name, or alone if it has none.

    >>> label("401", "Essential hypertension", [Code("I10", None)])
    'Essential hypertension (401, sent as I10)'
    >>> label("401", None), label("cough", "Cough")
    ('401', 'Cough')
    """
    name = (display or "").strip() or code
    details = [] if name.casefold() == code.casefold() else [code]
    if own := own_codes(code, sent_as):
        details.append(f"sent as {own}")
    return f"{name} ({', '.join(details)})" if details else name


def label_of(condition: Recommendation | Risk | Raiser) -> str:
    return label(condition.code, condition.display, condition.sent_as)


def own_codes(code: str, sent_as: Sequence[Code]) -> str:
    """List the codes that the patient's feed sent for a condition. It is blank if they all read as its own code."""
    codes = list(dict.fromkeys(sent.code for sent in sent_as))
    return "" if codes in ([], [code]) else in_brief(codes)


def in_brief(names: Sequence[str]) -> str:
    """List one name or more.

    >>> in_brief("a"), in_brief("abc"), in_brief("abcde")
    ('a', 'a, b and c', 'a, b, c and 2 more')
    """
    if len(names) > _MOST_LISTED:
        names = [*names[:_MOST_LISTED], f"{len(names) - _MOST_LISTED:,} more"]
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
