"""What each condition means to one snapshot.

A *code* is what a feed sent, and a record keeps it as it came. The snapshot's matcher gives it its *condition*. A
*predictor* is a column of the rules and the blend. An *outcome* is a column of the risk model. A condition has at most
one predictor, and may count towards several outcomes: its own, and each named outcome that holds it.
"""

from collections.abc import Mapping, Sequence

from harm_stream.model.other_events import OtherPredictor, PredictorCoding
from harm_stream.model.outcomes.code_sets import CodeSet
from harm_stream.model.outcomes.definitions import OutcomeSettings
from harm_stream.model.risk.parameters import DEATH, FIRST_NAMED, UNKNOWN
from harm_stream.records.events.keys import CONDITION


class _OutcomesByCode(dict[str, tuple[int, ...]]):
    """A code that counts towards no outcome still shows that there was a visit."""

    def __init__(self, own: Mapping[str, int], code_sets: list[CodeSet]) -> None:
        self._code_sets = code_sets
        self.update({key: (outcome, *self._named(key)) for key, outcome in own.items()})

    def __missing__(self, key: str) -> tuple[int, ...]:
        return (UNKNOWN, *self._named(key))

    def _named(self, key: str) -> list[int]:
        return [outcome for outcome, codes in enumerate(self._code_sets, FIRST_NAMED) if key in codes]


class Vocabulary:
    """The outcomes are death, then the named ones, and then each fitted condition under its own key.

    >>> vocabulary = Vocabulary(["cough", "gout"])
    >>> vocabulary.predictors["gout"], vocabulary.outcomes["gout"]
    (1, (2,))
    """

    def __init__(
        self, conditions: list[str], outcomes: OutcomeSettings | None = None, others: Sequence[OtherPredictor] = ()
    ) -> None:
        outcomes = outcomes or OutcomeSettings()
        self.predictors = {key: column for column, key in enumerate(conditions)}
        fitted = [*conditions, *(other.key for other in others)]
        self.code_sets = [CodeSet(named.codes, fitted, named.system, named.type) for named in outcomes.named]
        self.never_listed = CodeSet(outcomes.never_list, conditions)
        self.named_count = len(self.code_sets)
        self.outcome_count = self.outcome_of(len(conditions))
        own = {key: self.outcome_of(column) for key, column in self.predictors.items()}
        self.outcomes = _OutcomesByCode(own, self.code_sets)
        numbered = enumerate(self.code_sets, FIRST_NAMED)
        self.other_coding = PredictorCoding(
            others, {number: codes for number, codes in numbered if codes.type != CONDITION}
        )

    def outcome_of(self, condition: int) -> int:
        """The outcome that is a report of the fitted condition with this number."""
        return DEATH + 1 + self.named_count + condition
