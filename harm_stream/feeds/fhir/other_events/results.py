"""An Observation's number, and when it was reported."""

import re

from harm_stream.feeds.context import Context
from harm_stream.feeds.fhir import resources as r4
from harm_stream.feeds.fhir.other_events.resources import Component, ObservationResource, Quantity
from harm_stream.feeds.values.discharges import not_before
from harm_stream.feeds.values.results import LabResult, comparator_in, result_in
from harm_stream.records.times import DAYS_PER_YEAR, moment

_UCUM = ("http://unitsofmeasure.org", "urn:oid:2.16.840.1.113883.6.8")
_REVISED_STATUSES = ("amended", "corrected", "appended")
# Text that is a number may be a postcode in a questionnaire, and may be a telephone or record number anywhere.
_QUESTIONNAIRES = {"survey", "social-history"}
_LONG_NUMBER = re.compile(r"(?<![\d.,])\d{7}")


def number_in(result: Component, observation: ObservationResource) -> LabResult | None:
    if result.value_quantity:
        return _quantity(result.value_quantity)
    if result.value_integer is not None:
        return LabResult(result.value_integer)
    text = result.value_string
    if not text or _LONG_NUMBER.search(text) or r4.codes_of(observation.category) & _QUESTIONNAIRES:
        return None
    return result_in(text)


def reported_at(issued: str | None, made: str | None, observation: ObservationResource, context: Context) -> str | None:
    """When it was issued, unless that is over a year after it was made, and it has not been corrected since.

    No laboratory takes so long. A server that stamps results as it loads them would put a whole history on one day.
    """
    delay = moment(issued).day - moment(made).day if issued and made else 0
    if delay > DAYS_PER_YEAR and observation.status not in _REVISED_STATUSES:
        context.warn(
            "some results were `issued` over a year after they were made, as after a migration. "
            "Those are dated when they were made"
        )
        return made
    return not_before(made, issued)


def _quantity(quantity: Quantity) -> LabResult | None:
    """A comparator that is not known, such as R5's `ad`, leaves the number without a meaning."""
    stated = quantity.value
    if stated is None:
        return None
    number = result_in(stated) if isinstance(stated, str) else LabResult(stated)
    comparator = comparator_in(quantity.comparator or "")
    if number is None or (quantity.comparator and not comparator):
        return None
    ucum_code = quantity.code if quantity.system in _UCUM else None
    unit = ucum_code or quantity.unit or quantity.code or number.unit
    return LabResult(number.value, comparator or number.comparator, unit)
