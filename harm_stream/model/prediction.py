"""The messages of `harm.predictions`."""

from collections.abc import Iterable
from typing import Literal

import msgspec
from msgspec import Struct

from harm_stream.records.events import condition_key, system_and_code
from harm_stream.records.events.keys import CONDITION


class Code(Struct, frozen=True, gc=False):
    """One of the patient's codes, as the feed sent it."""

    code: str
    system: str | None


def codes_of(keys: Iterable[str]) -> list[Code]:
    return [Code(code, system) for system, code in map(system_and_code, keys)]


class Rule(Struct, omit_defaults=True, gc=False):
    """One patient's belief about one rule lhs → rhs: Beta(y + π, n − y + τ).

    `mean` is (y + π) / (n + π + τ), and `interval` is the central 90%. A rule is an association, not a
    cause. `lhs` holds codes; their systems and names stand beside it where any has one. So do the patient's own codes
    for each, in `lhs_sent_as`, where any was matched from another code.
    """

    lhs: list[str]
    y: int
    n: int
    pi: float
    tau: float
    mean: float
    interval: tuple[float, float]
    lhs_systems: list[str | None] | None = None
    lhs_displays: list[str | None] | None = None
    lhs_sent_as: list[list[Code]] | None = None


class NamedEvent(Struct, frozen=True, omit_defaults=True, gc=False):
    """One of the patient's visits, drugs, measurements or procedures. A result's `level` is against the cohort."""

    type: str
    code: str
    system: str | None = None
    display: str | None = None
    level: Literal["low", "high"] | None = None


class Term(Struct, omit_defaults=True, gc=False):
    """One kind of evidence, and the log of how much it multiplies this condition's odds against the others'.

    A term that is about other events has the one that raises the condition most, as its `event`.
    """

    name: str
    weight: float
    event: NamedEvent | None = None


class Association(Struct, omit_defaults=True, gc=False):
    """A rule of the whole cohort that applies to the patient, and raises a condition. It is not a cause.

    `patients` is how many it held for, or null if they are fewer than five. Where the lhs is present, the condition
    is reported `times` as often as usual.
    """

    lhs: list[str]
    patients: int | None
    times: float
    lhs_systems: list[str | None] | None = None
    lhs_displays: list[str | None] | None = None
    lhs_sent_as: list[list[Code]] | None = None


class Recommendation(Struct, omit_defaults=True, kw_only=True, gc=False):
    """A condition the patient may report. `score` ranks; it is not a diagnosis or a risk by a date.

    From the blend, it is the probability that this is the next condition reported, and `terms` are what raised
    it most. A `recurring` condition is in one of the patient's earlier encounters. `sent_as` holds the patient's
    own codes for it, if any of them is another code.
    """

    code: str
    system: str | None = None
    display: str | None = None
    score: float
    recurring: bool
    rule: Rule
    terms: list[Term] = []
    raised_by: Association | None = None
    sent_as: list[Code] = []

    @property
    def key(self) -> str:
        return condition_key(self.system, self.code)


class Raiser(Struct, omit_defaults=True, kw_only=True, gc=False):
    """Something that the patient has had, which multiplies a condition's hazard by `times`. It is not a cause.

    It is a condition unless its `type` is that of an other event. Then `display` says what is true of the patient, as
    in "HDL 31 mg/dL, which is low for this cohort". Only a snapshot that was fitted with other events names any.
    """

    code: str
    system: str | None = None
    display: str | None = None
    times: float
    sent_as: list[Code] = []
    type: str = CONDITION


class Risk(Struct, omit_defaults=True, kw_only=True, gc=False):
    """The chance that a condition is recorded for the patient in a period, allowing that they may die first.

    It is not a diagnosis. `typical` is the chance for a patient of the same age and sex who has had the condition
    if it is `recurring`, and else has not. `curve` holds the days ahead, the risk and the typical risk at several
    horizons, where it was asked for.
    """

    code: str
    system: str | None = None
    display: str | None = None
    risk: float
    typical: float
    recurring: bool
    raised_by: list[Raiser] = []
    curve: list[tuple[int, float, float]] = []
    sent_as: list[Code] = []


class NamedRisk(Struct, omit_defaults=True, kw_only=True, gc=False):
    """The chance that a named outcome is recorded for the patient in a period. The fields are as in a condition's risk.

    `interval` is the central 90%, and `reasons` are the factors that lead from `typical` to `risk`, in words. Those
    two are given on request, and not in the answer to an event.
    """

    outcome: str
    title: str | None = None
    risk: float
    typical: float
    recurring: bool
    interval: tuple[float, float] | None = None
    reasons: str | None = None

    @property
    def label(self) -> str:
        return self.title or self.outcome


class Risks(Struct, omit_defaults=True, kw_only=True, gc=False):
    """Risks in the `days` after the date `as_of`: first onsets, highest first, and then recurrences.

    `outcomes` are the named ones that the patient is eligible for, highest first. `unknown_codes` and `unknown_share`
    are as in a prediction, but of what was known on that date.
    """

    as_of: str
    days: int
    outcomes: list[NamedRisk] = []
    conditions: list[Risk]
    unknown_codes: list[Code] = []
    unknown_share: float = 0.0


class Prediction(Struct, omit_defaults=True, kw_only=True, gc=False):
    """What else may be reported in the latest encounter, which a `visit` may have opened, and what first at the next.

    Both lists are empty for a patient who is `deceased`. `risks` are as of the event's own time. `unknown_codes` are
    the patient's codes that match no fitted condition, and `unknown_share` is the share of their reports that have
    one. The model does not know what those mean, so it may take an old condition for a new one.
    """

    version: Literal[1]
    id: str
    event_id: str | None = None
    patient_id: str
    snapshot: str
    this_encounter: list[Recommendation]
    next_encounter: list[Recommendation]
    deceased: bool = False
    risks: Risks | None = None
    unknown_codes: list[Code] = []
    unknown_share: float = 0.0

    def to_json(self) -> bytes:
        return _encode(self)


_encode = msgspec.json.Encoder().encode
json_lines = msgspec.json.Encoder().encode_lines
decode_prediction = msgspec.json.Decoder(Prediction).decode
