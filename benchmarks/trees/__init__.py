"""LightGBM beside the blend and beside the risks, on the same splits and by the same scores.

The trees are given plain counts of the cohort and of the patient's own record. Their settings were not tuned.
"""

import json

from benchmarks.harness import show
from benchmarks.risk import cohort_files, later_follow_up
from benchmarks.trees import next_condition, risk_by_date
from harm_offline.evaluation.cohort_protocol import split_by_files
from harm_stream import fit
from harm_stream.api.reading import read_population
from harm_stream.feeds.feed import Feed
from harm_stream.reporters import Reporter
from testbed.command import SAMPLES


def _population(*files):
    return read_population(Feed(files), Reporter())


def run(folder):
    for name in ("diabetes", "meps", "eicu"):
        known = (SAMPLES / name / "patients.csv", SAMPLES / name / "train.csv")
        splits = split_by_files(_population(*known), _population(*known, SAMPLES / name / "test.csv"))
        show(f"{name}: top-3 hit rate of LightGBM", next_condition.hit_rate(splits))
    for name in ("meps", "nafld"):
        known, data = cohort_files(name)
        everything = _population(*known, data / "test.csv", later_follow_up(data, folder / "later.jsonl")).records()
        days = json.loads((data / "question.json").read_text())["days"]
        snapshot = fit(*known, blend=False).snapshot
        for label, figures in risk_by_date.scores(snapshot, _population(*known).records(), everything, days):
            show(f"{name}, {label}: AUC, skill, observed over expected", figures)
