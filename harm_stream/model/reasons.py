"""A recommendation's reasons, in plain words."""

from harm_stream.model.prediction import Recommendation, Rule

CAUTION = (
    "Scores rank what a patient may report next. They are not diagnoses or the chance of disease by a date, and "
    "rules are not causes."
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


def term_words(entry: Recommendation) -> list[str]:
    return [_TERMS.get(term.name, term.name) for term in entry.terms]


def rule_words(rule: Rule, ordered: bool) -> str:
    """
    >>> rule_words(Rule(["428"], 2, 3, 0.4, 2.1, 0.44, (0.1, 0.8), lhs_displays=["heart failure"]), ordered=True)
    "Followed heart failure in 2 of this patient's 3 visits with it."
    """
    names = rule.lhs_displays or [None] * len(rule.lhs)
    lhs = " and ".join(name or code for name, code in zip(names, rule.lhs, strict=True))
    if not rule.y:
        where = f" {'after' if ordered else 'with'} {lhs}" if lhs else ""
        return f"Not yet reported{where} by this patient, so the estimate comes from others."
    share = f"{rule.y} of this patient's {rule.n} visits" if rule.n > 1 else "this patient's one visit"
    if not lhs:
        return f"Reported in {share}."
    return f"{'Followed' if ordered else 'Came with'} {lhs} in {share} with {'it' if len(rule.lhs) == 1 else 'both'}."


def reason(entry: Recommendation, ordered: bool) -> str:
    terms = term_words(entry)
    return rule_words(entry.rule, ordered) + (f" Raised by: {'; '.join(terms)}." if terms else "")
