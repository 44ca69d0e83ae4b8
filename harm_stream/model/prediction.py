"""The messages of `harm.predictions`."""

from typing import Literal

import msgspec
from msgspec import Struct

from harm_stream.model.events import condition_key


class Rule(Struct, omit_defaults=True, gc=False):
    """One patient's belief about one rule lhs → rhs: Beta(y + π, n − y + τ).

    `mean` is (y + π) / (n + π + τ), and `interval` is the central 90%. A rule is an association, not a
    cause. `lhs` holds codes; their systems and names stand beside it where any has one.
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


class Term(Struct, gc=False):
    """One kind of evidence, and the log of how much it multiplies this condition's odds against the others'."""

    name: str
    weight: float


class Recommendation(Struct, omit_defaults=True, kw_only=True, gc=False):
    """A condition the patient may report. `score` ranks; it is not a diagnosis or a risk by a date.

    From the blend, it is the probability that this is the next condition reported, and `terms` are what raised
    it most. A `recurring` condition is in one of the patient's earlier encounters.
    """

    code: str
    system: str | None = None
    display: str | None = None
    score: float
    recurring: bool
    rule: Rule
    terms: list[Term] = []

    @property
    def key(self) -> str:
        return condition_key(self.system, self.code)


class Prediction(Struct, omit_defaults=True, kw_only=True, gc=False):
    """What else may be reported in the latest encounter, and what first at the next one."""

    version: Literal[1]
    id: str
    event_id: str | None = None
    patient_id: str
    snapshot: str
    this_encounter: list[Recommendation]
    next_encounter: list[Recommendation]

    def to_json(self) -> bytes:
        return _encode(self)


_encode = msgspec.json.Encoder().encode
decode_prediction = msgspec.json.Decoder(Prediction).decode


_TERM_WORDS = {
    "base_rate": "common at this point of an encounter",
    "traits": "commoner in patients with these traits",
    "rules": "raised by the rules that apply",
    "this_encounter": "goes with what this encounter holds",
    "earlier_encounters": "goes with this patient's earlier conditions",
    "own_history": "this patient's own history",
    "recency": "reported recently",
}


def term_words(term: Term) -> str:
    return _TERM_WORDS.get(term.name, term.name)


def reason(rule: Rule) -> str:
    """The rule in plain words.

    >>> reason(Rule(["428"], 2, 3, 0.4, 2.1, 0.44, (0.1, 0.8), lhs_displays=["heart failure"]))
    "reported with heart failure in 2 of this patient's 3 earlier encounters that had it"
    """
    names = rule.lhs_displays or [None] * len(rule.lhs)
    lhs = " and ".join(name or code for name, code in zip(names, rule.lhs, strict=True))
    if not rule.y:
        return f"often reported with {lhs} by similar patients" if lhs else "common in similar patients"
    share = f"{rule.y} of this patient's {rule.n} earlier encounter{'s' * (rule.n > 1)}"
    if not lhs:
        return f"reported in {share}"
    return f"reported with {lhs} in {share} that had {'it' if len(rule.lhs) == 1 else 'both'}"
