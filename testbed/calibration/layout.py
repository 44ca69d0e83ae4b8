"""Tables of y and n, in the form that the pooled sampler reads.

The model draws each rule's y by itself, so no list of encounters need give these counts.
"""

import numpy as np

from harm_offline.cohort.counted import CountedEncounters
from harm_offline.cohort.end_of_data import EndOfData
from harm_offline.cohort.outline import Outline
from harm_offline.cohort.rule_counts import RuleCounts
from harm_offline.cohort.runs import run_starts
from harm_offline.cohort.shard import Shard
from harm_stream.model.settings import Settings
from harm_stream.model.snapshot import Source
from harm_stream.records.counts import NONE


def shard_without_reports(traits, design, is_standing):
    """`design` is M without its intercept, and `is_standing` is shaped [patient, condition]."""
    patients, conditions = is_standing.shape
    keys = [f"c{condition}" for condition in range(conditions)]
    group_traits, group = np.unique(design, axis=0, return_inverse=True)
    outline = Outline(
        settings=Settings(),
        source=Source([], "", patients, 0, conditions),
        reports=0,
        end=EndOfData(day=None, set_aside=0),
        keys=keys,
        conditions=keys,
        displays=[None] * conditions,
        traits=traits,
        group_traits=group_traits,
        pairs=[],
        others=[],
    )
    counted = CountedEncounters(
        reports=np.zeros(0, np.int32),
        encounter_start=np.zeros(1, np.int64),
        patient_start=np.zeros(patients + 1, np.int64),
        place=np.zeros(0, np.int32),
        standing=np.nonzero(is_standing)[1].astype(np.int32),
        standing_start=run_starts(is_standing.sum(axis=1)),
    )
    patient_ids = [f"p{patient:03}" for patient in range(patients)]
    return Shard(outline, patient_ids, np.zeros(patients, np.int32), counted, group.astype(np.int32))


def rule_counts(n, y):
    """From n[lhs, patient] and y[lhs, patient, rhs], which cover the first few left-hand sides."""
    members = np.array([(NONE, NONE), *((condition, NONE) for condition in range(y.shape[2]))], np.int32)
    lhs, patient = np.nonzero(n)
    by_row = y[lhs, patient]
    row, rhs = np.nonzero(by_row)
    return RuleCounts(
        members=members,
        lhs_start=run_starts(np.bincount(lhs, minlength=len(members))),
        row_patient=patient.astype(np.int32),
        row_n=n[lhs, patient].astype(np.int32),
        row_start=run_starts(np.count_nonzero(by_row, axis=1)),
        cell_rhs=rhs.astype(np.int32),
        cell_y=by_row[row, rhs].astype(np.int32),
    )
