"""Boosted trees that give each patient's risk of each condition, learned from earlier days of the training data."""

from zlib import crc32

import lightgbm
import numpy as np

from harm_offline.evaluation.risk_answers import MOST_CONDITIONS, Window, find_answers, forecast
from harm_offline.evaluation.risk_metrics import ScoredPairs, risk_scores
from harm_offline.evaluation.risk_protocol import peer_groups
from harm_stream.records.times import moment
from harm_stream.records.traits import number

FOLDS = 3  # a training example sees only the counts of the other folds' patients
LANDMARKS = 3
RECENT_DAYS = 120
SMOOTHING = 5
SETTINGS = {"objective": "binary", "learning_rate": 0.05, "num_leaves": 31, "min_data_in_leaf": 300, "verbose": -1}
ROUNDS = 200


class Panel:
    """What is known of some patients on one day."""

    def __init__(self, records, keys, day):
        columns = {key: column for column, key in enumerate(keys)}
        self.reports = np.zeros((len(records), len(keys)))
        self.recent_reports = np.zeros(self.reports.shape)
        self.folds = np.array([crc32(record.patient_id.encode()) % FOLDS for record in records])
        self.days_since = np.full(self.reports.shape, np.nan)
        self.standing = np.array([[key in record.standing for key in keys] for record in records])
        people = []
        for row, record in enumerate(records):
            ago = [(day - moment(visit.time).day, visit) for visit in record.timeline if visit.reports]
            past = [(days, visit) for days, visit in ago if days >= 0]
            for days, visit in past:
                own = [columns[report.key] for report in visit.reports if report.key in columns]
                self.reports[row, own] += 1
                self.recent_reports[row, own] += days < RECENT_DAYS
                self.days_since[row, own] = days
            observed_days = day - record.follow_up.start + 1
            age = (number(record.traits.get("age")) or 0) + observed_days / 365
            recent_visits = sum(days < RECENT_DAYS for days, _ in past)
            people.append(
                [age, record.traits.get("sex") == "male", observed_days, len(past) / observed_days, recent_visits]
            )
        self.people = np.array(people)
        self.had = (self.reports > 0) | self.standing
        self.group = (2 * np.minimum(self.people[:, 0] // 10, 9) + self.people[:, 1]).astype(int)

    def features(self, cohort, counted):
        """[patient, condition, feature]. The counts are of the `counted` patients of one panel, for every day alike."""
        had = cohort.had[counted].astype(float)
        rate = (had.sum(axis=0) + 0.5) / len(had)
        members = np.eye(20)[cohort.group[counted]]
        group_rate = (members.T @ had + 50 * rate) / (members.sum(axis=0)[:, None] + 50)
        expected = had.T @ group_rate[cohort.group[counted]]
        lifts = np.log((had.T @ had + SMOOTHING) / (expected + SMOOTHING))
        np.fill_diagonal(lifts, 0)
        conditions = self.had.sum(axis=1, keepdims=True)
        total_lift = self.had @ lifts
        repeats = cohort.reports[counted].sum(axis=0) / np.maximum(had.sum(axis=0), 1)
        mean_lift = total_lift / np.maximum(conditions, 1)
        counts = [rate, group_rate[self.group], total_lift, mean_lift, repeats]
        own = [
            self.reports / self.people[:, 2:3],
            self.recent_reports,
            self.days_since,
            conditions,
            *self.people.T[:, :, None],
        ]
        return np.stack(np.broadcast_arrays(*counts, *own), axis=2).astype(np.float32)


def train(records, cohort, keys, window):
    """The landmarks are spread over the later half of the days from which a whole window lies in the training data."""
    first_day = min(record.follow_up.start for record in records)
    last_day = window.day - window.days
    features = []
    labels = []
    weights = []
    for day in np.linspace((first_day + last_day) / 2, last_day, LANDMARKS).astype(int).tolist():
        answers = find_answers(records, keys, Window(day, window.days), assume=False)
        panel = Panel(answers.records, keys, day)
        weight = answers.weight * ~panel.standing
        for fold in range(FOLDS):
            used = (panel.folds == fold)[:, None] & (weight > 0)
            features.append(panel.features(cohort, cohort.folds != fold)[used])
            labels.append(answers.happened[used])
            weights.append(weight[used])
    data = lightgbm.Dataset(np.concatenate(features), np.concatenate(labels), weight=np.concatenate(weights))
    return lightgbm.train(SETTINGS, data, ROUNDS)


def scores(snapshot, known, everything, days):
    """Both methods are scored on the very pairs that `evaluate` scores."""
    keys = snapshot.conditions[:MOST_CONDITIONS]
    window = Window(snapshot.reach.last_day, days)
    answers = find_answers(everything, keys, window, assume=False)
    ours = forecast(snapshot, answers.records, keys, window)
    cohort = Panel(answers.records, keys, window.day)
    trees = train(known, cohort, keys, window)
    theirs = np.zeros(ours.risk.shape)
    for fold in range(FOLDS):
        features = cohort.features(cohort, cohort.folds != fold)[cohort.folds == fold]
        theirs[cohort.folds == fold] = trees.predict(np.concatenate(features)).reshape(-1, len(keys))
    peers = peer_groups(answers.records, window.day)
    for recurring, kind in ((False, "first onsets"), (True, "recurrences")):
        weight = answers.weight * (ours.recurring == recurring) * ~np.isnan(ours.risk)
        if not (answers.happened * weight).any():
            continue
        for method, risk in (("harm-stream", np.nan_to_num(ours.risk)), ("LightGBM", theirs)):
            found = risk_scores(ScoredPairs.of(risk, answers.happened, weight), peers)
            yield f"{kind}, {method}", f"{found.auc:.3f}, {found.skill:.3f}, {found.observed_over_expected:.2f}"
