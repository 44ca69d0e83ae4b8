"""The simple methods that HARM is held against. They count co-occurrence, as in the paper, over every condition.

`situations` gathers a batch of questions, and then `confidence` and `popularity` each answer it in one compiled call.
"""

from collections import Counter

from harm_offline.cohort.counted import count_encounters, patients_with
from harm_offline.cohort.event_table import pack
from harm_offline.cohort.outline import commonest_first
from harm_offline.evaluation.answers import Outcomes
from harm_offline.evaluation.baselines.confidence import confidence_outcomes
from harm_offline.evaluation.baselines.popularity import PooledBaselines
from harm_offline.evaluation.baselines.situations import Renumbering, SituationBatch
from harm_stream.records.counts import Counting
from harm_stream.records.record import Record


class Baselines:
    """The baselines, trained on some records.

    They read each question's history from its count table under `counting`. A record keeps only one such table, so
    that should be the rankers'. Without `pooled` there are only the paper's, which see only the patient's own record.
    """

    def __init__(self, records: list[Record], counting: Counting, *, pooled: bool) -> None:
        table = pack(records, repeat_window=counting.repeat_window)
        patients = patients_with(count_encounters(table), len(table.keys)).tolist()
        keys = commonest_first(Counter(dict(zip(table.keys, patients, strict=True))))
        self._renumbering = Renumbering(counting, keys)
        self._pooled = PooledBaselines(count_encounters(table, keys), known=len(keys)) if pooled else None

    def batch(self) -> SituationBatch:
        """An empty one, to add questions to."""
        return SituationBatch(self._renumbering)

    def outcomes(self, batch: SituationBatch) -> dict[str, Outcomes]:
        """Say what each baseline makes of each condition that came."""
        situations = batch.situations()
        outcomes = confidence_outcomes(situations)
        if self._pooled is not None:
            outcomes |= self._pooled.outcomes(situations)
        return outcomes
