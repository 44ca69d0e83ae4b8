"""The terms that raised a listed condition, as a message gives them."""

from typing import Literal

from harm_stream.model.other_events import OtherPredictor
from harm_stream.model.prediction import NamedEvent, Term
from harm_stream.model.ranking.blend import FIRST_OTHER_TERM, TERMS
from harm_stream.model.ranking.scores import Scored
from harm_stream.model.rules.other_evidence import BLOCKS, EARLIER_HIGH, EARLIER_LOW, NO_EVENT
from harm_stream.records.events import system_and_code, type_of_key

_LEVELS: dict[int, Literal["low", "high"]] = {EARLIER_LOW: "low", EARLIER_HIGH: "high"}


class TermNamer:
    """Names them under one snapshot."""

    def __init__(self, predictors: list[OtherPredictor]) -> None:
        self._events = [_named(predictor, block) for block in range(BLOCKS) for predictor in predictors]

    def terms(self, strongest: list[tuple[int, float]], scored: Scored, place: int) -> list[Term]:
        """A term about other events is left out if none of them raises the condition, and they only lower others."""
        terms = []
        for term, weight in strongest:
            if scored.named is None or term < FIRST_OTHER_TERM:
                terms.append(Term(TERMS[term], weight))
            elif (event := scored.named.item(term - FIRST_OTHER_TERM, place)) != NO_EVENT:
                terms.append(Term(TERMS[term], weight, self._events[event]))
        return terms


def _named(predictor: OtherPredictor, block: int) -> NamedEvent:
    system, code = system_and_code(predictor.key)
    return NamedEvent(type_of_key(predictor.key), code, system, predictor.display, _LEVELS.get(block))
