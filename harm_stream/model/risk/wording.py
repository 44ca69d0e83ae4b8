"""A risk in words."""

from datetime import date

from harm_stream.model.prediction import Risk, Risks
from harm_stream.records.times import date_of, moment


def percent(chance: float) -> str:
    """Two digits are all that a risk is good for, and none is ever nothing or certain.

    >>> [percent(chance) for chance in (0.00004, 0.0042, 0.042, 0.42, 0.9996)]
    ['under 0.1%', '0.4%', '4.2%', '42%', 'over 99%']
    """
    if chance < 0.001:
        return "under 0.1%"
    if chance > 0.99:
        return "over 99%"
    return f"{chance:.1%}" if chance < 0.0995 else f"{chance:.0%}"


def date_after(risks: Risks, days: int) -> str:
    return date_of(min(moment(risks.as_of).day + days, date.max.toordinal()))


def heading(risks: Risks) -> str:
    return f"Risk of being recorded in the {risks.days:,} days after {risks.as_of}"


def factors_in_brief(risk: Risk) -> str:
    return "; ".join([f"{factor.display or factor.code} (×{factor.times:.2f})" for factor in risk.raised_by])


def explain(risk: Risk) -> str:
    """The typical risk beside this one, and what raises it."""
    peers = "who have had it" if risk.recurring else "who have not had it"
    typical = f"Typical for this age and sex, among those {peers}: {percent(risk.typical)}."
    return f"{typical} Raised by {factors_in_brief(risk)}." if risk.raised_by else typical
