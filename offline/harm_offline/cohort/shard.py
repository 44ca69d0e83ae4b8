"""Some of a cohort's patients, with their conditions and groups numbered as in the whole."""

from dataclasses import dataclass

import numpy as np

from harm_offline.cohort.counted import CountedEncounters, count_encounters
from harm_offline.cohort.outline import Outline
from harm_offline.cohort.parts import Part
from harm_offline.cohort.rule_counts import RuleCounts, count_rules
from harm_offline.cohort.trait_coding import trait_rows
from harm_stream.arrays import IntArray


@dataclass(frozen=True)
class Shard:
    outline: Outline
    patient_ids: list[str]  # sorted
    arrived: IntArray  # [patient]: how many encounters, emptied or not
    counted: CountedEncounters
    group: IntArray  # [patient]

    def count_rules(self) -> RuleCounts:
        outline = self.outline
        ordered = outline.settings.pairing == "ordered"
        return count_rules(self.counted, len(outline.conditions), outline.pairs, ordered=ordered)


def make_shard(part: Part, outline: Outline) -> Shard:
    groups = {tuple(row): number for number, row in enumerate(outline.group_traits.tolist())}
    patients = part.table.with_encounters()
    group = np.array([groups[row] for row in trait_rows(outline.traits, patients.traits)], np.int32)
    return Shard(outline, patients.id.tolist(), patients.arrived, count_encounters(part.table, outline.keys), group)
