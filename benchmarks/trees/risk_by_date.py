"""Boosted trees that give each patient's risk of each condition, learned from earlier days of the training data."""

import lightgbm
import numpy as np

from harm_offline.evaluation.risk_answers import MOST_CONDITIONS, Window, find_answers, forecast
from harm_offline.evaluation.risk_protocol import Pairs, peer_groups, risk_scores
from harm_stream.model.traits import number
from harm_stream.records.times import moment

FOLDS = 3  # a training example sees only the counts of the other folds' patients
LANDMARKS = 3
SMOOTHING = 5
SETTINGS = {"objective": "binary", "learning_rate": 0.05, "num_leaves": 31, "min_data_in_leaf": 300, "verbose": -1}
ROUNDS = 200


class Panel:
    """What is known of some patients on one day."""

    def __init__(self, records, keys, day):
        columns = {key: column for column, key in enumerate(keys)}
        self.reports = np.zeros((len(records), len(keys)))
        self.days_since = np.full(self.reports.shape, np.nan)
        self.standing = np.array([[key in record.standing for key in keys] for record in records])
        people = []
        for row, record in enumerate(records):
            ago = [(day - moment(visit.time).day, visit) for visit in record.timeline if visit.reports]
            past = [(days, visit) for days, visit in ago if days >= 0]
            for days, visit in past:
                own = [columns[report.key] for report in visit.reports if report.key in columns]
                self.reports[row, own] += 1
                self.days_since[row, own] = days
            observed_days = day - record.follow_up.start
            age = (number(record.traits.get("age")) or 0) + observed_days / 365
            recent_visits = sum(days < 180 for days, _ in past)
            people.append([age, record.traits.get("sex") == "male", observed_days, len(past), recent_visits])
        self.people = np.array(people)
        self.had = (self.reports > 0) | self.standing
        self.group = (2 * np.minimum(self.people[:, 0] // 10, 9) + self.people[:, 1]).astype(int)

    def features(self, counted):
        """[patient, condition, feature]. The cohort's counts are of the `counted` patients."""
        had = self.had[counted].astype(float)
        rate = (had.sum(axis=0) + 0.5) / len(had)
        members = np.eye(20)[self.group[counted]]
        group_rate = (members.T @ had + 50 * rate) / (members.sum(axis=0)[:, None] + 50)
        expected = had.T @ group_rate[self.group[counted]]
        lifts = np.log((had.T @ had + SMOOTHING) / (expected + SMOOTHING))
        np.fill_diagonal(lifts, 0)
        conditions = self.had.sum(axis=1, keepdims=True)
        total_lift = self.had @ lifts
        repeats = self.reports[counted].sum(axis=0) / np.maximum(had.sum(axis=0), 1)
        mean_lift = total_lift / np.maximum(conditions, 1)
        cohort = [rate, group_rate[self.group], total_lift, mean_lift, repeats]
        own = [self.reports, self.days_since, conditions, *self.people.T[:, :, None]]
        return np.stack(np.broadcast_arrays(*cohort, *own), axis=2).astype(np.float32)


def train(records, keys, window):
    """The landmarks are spread over the days from which a whole window still lies in the training data."""
    first_day = min(record.follow_up.start for record in records)
    features = []
    labels = []
    weights = []
    for day in np.linspace(first_day, window.day - window.days, LANDMARKS + 1)[1:].astype(int).tolist():
        answers = find_answers(records, keys, Window(day, window.days), assume=False)
        panel = Panel(answers.records, keys, day)
        folds = np.arange(len(answers.records)) % FOLDS
        weight = answers.weight * ~panel.standing
        for fold in range(FOLDS):
            used = (folds == fold)[:, None] & (weight > 0)
            features.append(panel.features(folds != fold)[used])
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
    features = Panel(answers.records, keys, window.day).features(counted=slice(None))
    theirs = train(known, keys, window).predict(features.reshape(-1, features.shape[2])).reshape(ours.risk.shape)
    peers = peer_groups(answers.records)
    for recurring, kind in ((False, "first onsets"), (True, "recurrences")):
        weight = answers.weight * (ours.recurring == recurring) * ~np.isnan(ours.risk)
        if not (answers.happened * weight).any():
            continue
        for method, risk in (("harm-stream", np.nan_to_num(ours.risk)), ("LightGBM", theirs)):
            found = risk_scores(Pairs(risk, answers.happened, weight), peers)
            yield f"{kind}, {method}", f"{found.auc:.3f}, {found.skill:.3f}, {found.observed_over_expected:.2f}"
