"""Which of a patient's conditions are listed with their risks, in what order, and under what names."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from harm_stream.model.matching.matcher import Matched
from harm_stream.model.prediction import Raiser, Risk
from harm_stream.model.risk.assessor import Assessor, Known
from harm_stream.model.risk.incidence import PRECISION
from harm_stream.model.risk.kernel import Estimates
from harm_stream.model.risk.parameters import PERSONAL, TYPICAL, UNKNOWN
from harm_stream.records.events import system_and_code

_SPARE_ONSETS = 5


class ConditionName(NamedTuple):
    system: str | None
    code: str
    display: str | None
    key: str


class RiskLister:
    def __init__(self, assessor: Assessor) -> None:
        self.assessor = assessor
        snapshot = assessor.snapshot
        vocabulary = snapshot.vocabulary
        self.first_condition = vocabulary.outcome_of(0)
        self.names = [
            ConditionName(*system_and_code(key), display, key)
            for key, display in zip(snapshot.conditions, snapshot.displays, strict=True)
        ]
        self.first_reason = vocabulary.outcome_count
        self._unlisted = [vocabulary.outcomes[key][0] for key in vocabulary.never_listed.fitted]
        self._is_listed = np.ones(vocabulary.outcome_count, np.bool_)
        self._is_listed[self._unlisted] = False

    def highest(self, patients: Sequence[Known], horizons: list[int], top: int | None, first_time: bool) -> Estimates:
        """Each patient's `top` highest risks of a first onset, and then those of a recurrence. With None, all."""
        if top is None:
            found = self.assessor.estimates(patients, horizons, self.assessor.conditions, typical=True, factors=True)
        else:
            # The order of first onsets hardly changes with the lag, so only those that lead midway need a whole risk.
            onsets = min(top + _SPARE_ONSETS + len(self._unlisted), len(self.names))
            found = self.assessor.likeliest(patients, horizons, onsets)
        lists = 2 * found.patients() + found.recurring  # each patient has two
        units = np.rint(found.risks[PERSONAL, :, -1] * PRECISION).astype(np.int64)
        rows = np.argsort(lists * int(2 * PRECISION) - units, kind="stable")
        if self._unlisted:
            rows = rows[self._is_listed[found.outcomes[rows]]]
        if first_time:
            rows = rows[~found.recurring[rows]]
        if top is not None:
            lists_in_order = lists[rows]
            rank = np.arange(len(rows)) - lists_in_order.searchsorted(lists_in_order)
            rows = rows[rank < min(top, len(self.names))]
        return found.rows(rows, start=lists[rows].searchsorted(2 * np.arange(len(patients) + 1)))

    def risks(
        self, found: Estimates, records: Sequence[Matched], patients: Sequence[Known], curve_days: list[int] | None
    ) -> Iterator[list[Risk]]:
        """Each patient's rows as messages. They have curves if the horizons are given."""
        start = found.start.tolist()
        conditions = (found.outcomes - self.first_condition).tolist()
        recurring = found.recurring.tolist()
        personal = found.risks[PERSONAL].tolist()
        typical = found.risks[TYPICAL].tolist()
        factors = found.factors.tolist()
        effects = found.effects.tolist()
        for place, (matched, patient) in enumerate(zip(records, patients, strict=True)):
            risks = []
            for row in range(start[place], start[place + 1]):
                system, code, display, key = self.names[conditions[row]]
                risk = Risk(
                    code=code,
                    system=system,
                    display=display,
                    risk=personal[row][-1],
                    typical=typical[row][-1],
                    recurring=recurring[row],
                    raised_by=[
                        self.raiser(matched, patient, factor, times=round(100 * math.exp(effect)) / 100)
                        for factor, effect in zip(factors[row], effects[row], strict=True)
                        if factor != UNKNOWN
                    ],
                    sent_as=matched.sent_as(key),
                )
                if curve_days:
                    risk.curve = list(zip(curve_days, personal[row], typical[row], strict=True))
                risks.append(risk)
            yield risks

    def raiser(self, matched: Matched, patient: Known, factor: int, times: float) -> Raiser:
        if patient.others and factor >= self.first_reason:
            row, words = patient.others.mention(factor - self.first_reason)
            return Raiser(code=row.code, system=row.system, display=words, times=times, type=row.type)
        system, code, display, key = self.names[factor - self.first_condition]
        return Raiser(code=code, system=system, display=display, times=times, sent_as=matched.sent_as(key))
