"""A validation split inside the diabetes training set, for choosing settings without touching test.csv."""

import csv
from collections import defaultdict

import numpy as np


def write_validation_split(source, folder):
    """Half of the patients keep only their first t stays, t uniform from none to all but one."""
    rng, stays = np.random.default_rng(0), defaultdict(dict)
    with (source / "train.csv").open() as rows:
        for row in csv.reader(rows):
            stays[row[0]].setdefault(row[1], []).append(",".join(row) + "\n")
    header = stays.pop("patient_id")["encounter_id"]
    train, test = list(header), list(header)
    for patient in stays.values():
        keep = rng.integers(len(patient)) if rng.random() < 0.5 else len(patient)
        for at, rows in enumerate(patient.values()):
            (train if at < keep else test).extend(rows)
    folder.mkdir(exist_ok=True)
    (folder / "patients.csv").write_text((source / "patients.csv").read_text())
    (folder / "train.csv").write_text("".join(train))
    (folder / "test.csv").write_text("".join(test))
    return folder
