"""A recommendation's reasons, in plain words."""

from harm_stream.model.parameters import FEWEST_PATIENTS_SHOWN
from harm_stream.model.prediction import Association, Recommendation, Rule

CAUTION = (
    "Scores rank what a patient may report next. They are not diagnoses or the chance of disease by a date, and "
    "rules are not causes."
)
RISK_CAUTION = (
    "A risk is the chance that a condition is recorded, if the patient stays under observation. It is not a "
    "diagnosis, and the conditions that raise it are not its causes."
)
_TERMS = {
    "base_rate": "how common it is",
    "traits": "this patient's traits",
    "rules": "the rules that apply",
    "this_encounter": "what this encounter holds",
    "earlier_encounters": "this patient's earlier conditions",
    "own_history": "this patient's history of it",
    "recency": "how recently it was reported",
}
_TERMS_ABOUT_RULES = {"rules", "this_encounter"}  # alone, they would leave the reader asking which rule


def term_words(entry: Recommendation) -> list[str]:
    """Name each kind of evidence that raised the score."""
    return [_TERMS.get(term.name, term.name) for term in entry.terms]


def rule_words(rule: Rule, ordered: bool) -> str:
    """Say in a sentence how often the rule has held for this patient. `ordered` is the snapshot's pairing.

    >>> rule = Rule(["428"], y=2, n=3, pi=0.4, tau=2.1, mean=0.44, interval=(0.1, 0.8), lhs_displays=["heart failure"])
    >>> rule_words(rule, ordered=True)
    "Followed heart failure in 2 of this patient's 3 visits with it."
    """
    lhs = _lhs_words(rule)
    if rule.y == 0:
        preposition = "after" if ordered else "with"
        where = f" {preposition} {lhs}" if lhs else ""
        return f"Not yet reported{where} by this patient, so the estimate comes from others."

    visits = f"{rule.y} of this patient's {rule.n} visits" if rule.n > 1 else "this patient's one visit"
    if not lhs:
        return f"Reported in {visits}."
    pronoun = "it" if len(rule.lhs) == 1 else "both"
    return f"{_verb(ordered)} {lhs} in {visits} with {pronoun}."


def rule_name(entry: Recommendation) -> str:
    """Write the recommendation's rule as "lhs → rhs"."""
    lhs = _lhs_words(entry.rule) or "any encounter"
    return f"{lhs} → {entry.display or entry.code}"


def association_words(association: Association, ordered: bool) -> str:
    """Say in a sentence what the whole cohort shows of a rule.

    >>> association_words(Association(["hypertension"], patients=41, times=3.24), ordered=True)
    'Followed hypertension for 41 patients, 3.2 times as often as usual.'
    >>> association_words(Association(["cough", "rash"], patients=None, times=1250.0), ordered=False)
    'Came with cough and rash for fewer than 5 patients, 1,250 times as often as usual.'
    """
    patients = f"fewer than {FEWEST_PATIENTS_SHOWN}" if association.patients is None else f"{association.patients:,}"
    decimals = 1 if association.times < 10 else 0
    times = f"{association.times:,.{decimals}f}"
    return f"{_verb(ordered)} {_lhs_words(association)} for {patients} patients, {times} times as often as usual."


def reason(entry: Recommendation, ordered: bool) -> str:
    """Explain a recommendation by the patient's own rule, by the cohort's, and by what raised its score."""
    sentences = [rule_words(entry.rule, ordered)]
    if entry.raised_by is not None:
        sentences.append(association_words(entry.raised_by, ordered))
    if entry.terms:
        sentences.append(f"Raised by: {'; '.join(term_words(entry))}.")
    return " ".join(sentences)


def main_reason(entry: Recommendation, ordered: bool) -> str:
    """Give one sentence: what the patient's own record shows, or else the cohort's, or else the strongest term."""
    if entry.rule.y:
        return rule_words(entry.rule, ordered)
    if entry.raised_by is not None:
        return association_words(entry.raised_by, ordered)
    if entry.terms and entry.terms[0].name not in _TERMS_ABOUT_RULES:
        return f"Raised by {term_words(entry)[0]}."
    return rule_words(entry.rule, ordered)


def _verb(ordered: bool) -> str:
    """Neither word claims a cause."""
    return "Followed" if ordered else "Came with"


def _lhs_words(rule: Rule | Association) -> str:
    if not rule.lhs_displays:
        return " and ".join(rule.lhs)
    names = [display or code for display, code in zip(rule.lhs_displays, rule.lhs, strict=True)]
    return " and ".join(names)
