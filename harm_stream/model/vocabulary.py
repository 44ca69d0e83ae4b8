"""What each condition means to one snapshot.

A *code* is what a feed sent, and a record keeps it as it came. The snapshot's matcher gives it its *condition*. A
*predictor* is a column of the rules and the blend. An *outcome* is a column of the risk model. A condition has at most
one predictor, and may count towards several outcomes.
"""

from harm_stream.model.risk.parameters import DEATH, UNKNOWN


class _Outcomes(dict[str, tuple[int, ...]]):
    """A code that counts towards no outcome still shows that there was a visit."""

    def __missing__(self, key: str) -> tuple[int, ...]:
        return (UNKNOWN,)


class Vocabulary:
    """Each fitted condition is a predictor and an outcome, under its own key.

    >>> vocabulary = Vocabulary(["cough", "gout"])
    >>> vocabulary.predictors["gout"], vocabulary.outcomes["gout"]
    (1, (2,))
    """

    def __init__(self, conditions: list[str]) -> None:
        self.predictors = {key: column for column, key in enumerate(conditions)}
        self.outcomes = _Outcomes({key: (self.outcome_of(column),) for key, column in self.predictors.items()})
        self.outcome_count = 1 + len(conditions)  # death is one too

    @staticmethod
    def outcome_of(condition: int) -> int:
        """The outcome that is a report of the fitted condition with this number."""
        return DEATH + 1 + condition
