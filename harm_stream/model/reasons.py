"""A recommendation's reasons, in plain words."""

from typing import NamedTuple

from harm_stream.model.facts import Facts
from harm_stream.model.labels import in_brief, label, label_of
from harm_stream.model.parameters import FEWEST_PATIENTS_SHOWN
from harm_stream.model.prediction import Association, Recommendation, Rule, Term
from harm_stream.records.events import condition_key

CAUTION = (
    "Scores rank what a patient may report next. They are not diagnoses or the chance of disease by a date, and "
    "rules are not causes."
)
RISK_CAUTION = (
    "A risk is the chance that a condition is recorded, if the patient stays under observation. It is not a "
    "diagnosis, and the conditions that raise it are not its causes."
)
MOSTLY_UNMATCHED = "Most of this patient's history is in codes that the model cannot match."
_TERMS = {
    "base_rate": "how common it is",
    "traits": "this patient's traits",
    "rules": "the rules that apply",
    "this_encounter": "what this encounter holds",
    "earlier_encounters": "this patient's earlier conditions",
    "own_history": "this patient's history of it",
    "recency": "how recently it was reported",
    "this_visit": "this visit's kind",
    "similar_visits": "its report at an earlier visit of this kind",
}
_TERMS_ABOUT_RULES = {"rules", "this_encounter"}  # alone, they would leave the reader asking which rule


class _LhsMember(NamedTuple):
    """One condition of a left-hand side."""

    key: str
    label: str


def unmatched_notice(facts: Facts) -> str | None:
    """Say how much of the patient's history the model cannot read, if there is any.

    >>> unmatched_notice(Facts(unmatched_systems=("SNOMED CT",)))
    "Some of this patient's history is in codes that the model cannot match. Their systems: SNOMED CT."
    """
    if not facts.unmatched_systems:
        return None
    systems = f"Their systems: {in_brief(facts.unmatched_systems)}."
    if not facts.is_mostly_unmatched:
        return f"Some of this patient's history is in codes that the model cannot match. {systems}"
    harm = "The patient may look healthier than they are, and may already have a condition that is listed here."
    return f"{MOSTLY_UNMATCHED} {systems} {harm}"


def history_words(entry: Recommendation, facts: Facts) -> str | None:
    """Say whether the patient has had the condition, if that can be told."""
    if entry.recurring:
        return "recurring"
    return None if facts.is_mostly_unmatched else "first time"


def term_words(entry: Recommendation, facts: Facts) -> list[str]:
    """Name each kind of evidence that raised the score."""
    return [_words_of(term) for term in _true_terms(entry, facts)]


def _words_of(term: Term) -> str:
    event = term.event
    if event is None:
        return _TERMS.get(term.name, term.name)
    kind = _TERMS.get(term.name, f"an earlier {event.type}")
    level = f", which was {event.level} for this cohort" if event.level else ""
    return f"{kind} ({(event.display or '').strip() or event.code}){level}"


def rule_words(rule: Rule, facts: Facts) -> str:
    """Say in a sentence how often the rule has held for this patient.

    >>> rule = Rule(["428"], y=2, n=3, pi=0.4, tau=2.1, mean=0.44, interval=(0.1, 0.8), lhs_displays=["heart failure"])
    >>> rule_words(rule, Facts(visits=6).within_latest())
    "Followed heart failure (428) in 2 of this patient's 3 earlier visits with it."
    """
    # A standing condition is reported at no visit, so the counts take no notice of it.
    members = [member for member in _members(rule) if member.key not in facts.standing]
    lhs = _joined(members)
    if rule.y == 0:
        if facts.is_mostly_unmatched:
            return "The estimate comes from other patients."
        if not lhs:
            return "Not yet reported by this patient, so the estimate comes from others."
        preposition = "after" if facts.settings.pairing == "ordered" else "with"
        return (
            f"Not yet reported {preposition} {lhs} by this patient{_repeats(facts)}, so the estimate comes from others."
        )

    visit = "earlier visit" if facts.in_latest else "visit"
    visits = f"{rule.y} of this patient's {rule.n} {visit}s" if rule.n > 1 else f"this patient's one {visit}"
    if not lhs:
        counted = " with a condition" if facts.has_bare_visits else ""
        return f"Reported in {visits}{counted}{_repeats(facts)}."
    pronoun = "it" if len(members) == 1 else "both"
    return f"{_verb(facts)} {lhs} in {visits} with {pronoun}{_repeats(facts)}."


def rule_name(entry: Recommendation) -> str:
    """Write the recommendation's rule as "lhs → rhs"."""
    lhs = _joined(_members(entry.rule)) or "any encounter"
    return f"{lhs} → {label_of(entry)}"


def association_words(association: Association, facts: Facts) -> str:
    """Say in a sentence what the whole cohort shows of a rule.

    >>> association_words(Association(["hypertension"], patients=41, times=3.24), Facts())
    'Followed hypertension for 41 patients, 3.2 times as often as usual.'
    >>> association_words(Association(["cough", "rash"], patients=None, times=1250.0), Facts())
    'Followed cough and rash for fewer than 5 patients, 1,250 times as often as usual.'
    """
    patients = f"fewer than {FEWEST_PATIENTS_SHOWN}" if association.patients is None else f"{association.patients:,}"
    decimals = 1 if association.times < 10 else 0
    times = f"{association.times:,.{decimals}f}"
    lhs = _joined(_members(association))
    return f"{_verb(facts)} {lhs} for {patients} patients, {times} times as often as usual."


def reason(entry: Recommendation, facts: Facts) -> str:
    """Explain a recommendation by the patient's own rule, by the cohort's, and by what raised its score."""
    sentences = [rule_words(entry.rule, facts)]
    if entry.raised_by is not None:
        sentences.append(association_words(entry.raised_by, facts))
    if terms := term_words(entry, facts):
        sentences.append(f"Raised by: {'; '.join(terms)}.")
    return " ".join(sentences)


def main_reason(entry: Recommendation, facts: Facts) -> str:
    """Give one sentence: what the patient's own record shows, or else the cohort's, or else the strongest term."""
    if entry.rule.y:
        return rule_words(entry.rule, facts)
    if entry.raised_by is not None:
        return association_words(entry.raised_by, facts)
    terms = _true_terms(entry, facts)
    if terms and terms[0].name not in _TERMS_ABOUT_RULES:
        return f"Raised by {term_words(entry, facts)[0]}."
    return rule_words(entry.rule, facts)


def _true_terms(entry: Recommendation, facts: Facts) -> list[Term]:
    """Those terms that speak of something that the patient has.

    A term is measured against the other conditions', so the lack of a thing can raise a score too.
    """
    in_reported = facts.in_latest and not facts.is_latest_bare
    is_true = {
        "base_rate": entry.key in facts.fitted,
        "traits": facts.has_traits,
        "this_encounter": in_reported,
        "earlier_encounters": facts.visits > (1 if in_reported else 0),
        "own_history": entry.recurring,
        "recency": entry.recurring,
    }
    return [term for term in entry.terms if is_true.get(term.name, True)]


def _repeats(facts: Facts) -> str:
    """The clause that says what the snapshot's repeat window leaves out of a count."""
    days = facts.settings.repeat_window
    if not days:
        return ""
    return f", not counting repeats within {'a day' if days == 1 else f'{days:,} days'}"


def _verb(facts: Facts) -> str:
    """Neither word claims a cause."""
    return "Followed" if facts.settings.pairing == "ordered" else "Came with"


def _members(rule: Rule | Association) -> list[_LhsMember]:
    members = []
    for place, code in enumerate(rule.lhs):
        system = rule.lhs_systems[place] if rule.lhs_systems else None
        display = rule.lhs_displays[place] if rule.lhs_displays else None
        sent_as = rule.lhs_sent_as[place] if rule.lhs_sent_as else []
        members.append(_LhsMember(condition_key(system, code), label(code, display, sent_as)))
    return members


def _joined(members: list[_LhsMember]) -> str:
    return " and ".join(member.label for member in members)
