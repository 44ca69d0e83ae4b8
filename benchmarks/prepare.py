"""Build the diabetes, eICU and NAFLD splits from their publishers' files. Nothing is downloaded.

python -m benchmarks.prepare diabetes diabetic_data.csv
python -m benchmarks.prepare eicu patient.csv.gz diagnosis.csv.gz
python -m benchmarks.prepare nafld nafld1.csv nafld3.csv
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd

from testbed.command import SAMPLES, write_events

FIRST_DAY = pd.Timestamp("2000-01-01")  # eICU and NAFLD give only offsets, so everyone starts here
DIABETES_SHARE = 2 / 3  # of the patients who have two stays or more
NAFLD_QUESTION = {"at": "2004-12-31", "days": 1095}
PRIORITIES = {"Primary": 0, "Major": 1, "Other": 2}
TERM_LEVELS = 3  # of eICU's own terms, which stand in for a missing ICD code


def diabetes(out, rng, stays_file):
    """Stays have no dates, so their ids give their order."""
    stays = pd.read_csv(stays_file, dtype=str, na_values="?", keep_default_na=False)
    stays = stays.rename(columns={"patient_nbr": "patient_id"}).sort_values("encounter_id", key=pd.to_numeric)
    counts = stays.patient_id.value_counts().sort_index()
    returning = counts.index[counts > 1].to_numpy()
    stays = stays[stays.patient_id.isin(rng.choice(returning, round(DIABETES_SHARE * len(returning)), replace=False))]

    first = stays.drop_duplicates("patient_id")
    band_start = first.age.str.extract(r"(\d+)", expand=False).astype(int)
    traits = {"sex": _sex(first.gender), "age": band_start + 5, "race": first.race}
    pd.DataFrame({"patient_id": first.patient_id, **traits}).to_csv(out / "patients.csv", index=False)

    listed = stays.set_index(["patient_id", "encounter_id"])[["diag_1", "diag_2", "diag_3"]].stack().dropna()
    conditions = listed.rename("code").reset_index()[["patient_id", "encounter_id", "code"]]
    _split_at_random(conditions.drop_duplicates(), out, rng)


def eicu(out, rng, patient_file, diagnosis_file):
    """Each patient's hospital stay with the lowest id is kept. What was entered at one time is an encounter."""
    units = pd.read_csv(patient_file, dtype={"uniquepid": str, "age": str})
    units["age"] = pd.to_numeric(units.age.replace("> 89", "90")).astype("Int64")
    first = units.sort_values("patienthealthsystemstayid").drop_duplicates("uniquepid")
    traits = {"sex": _sex(first.gender), "age": first.age, "race": first.ethnicity}
    pd.DataFrame({"patient_id": first.uniquepid, **traits}).to_csv(out / "patients.csv", index=False)

    kept = units[units.patienthealthsystemstayid.isin(first.patienthealthsystemstayid)]
    entries = pd.read_csv(diagnosis_file, dtype={"icd9code": str}).merge(kept, on="patientunitstayid")
    entries["minutes"] = entries.diagnosisoffset - entries.hospitaladmitoffset
    entries["priority"] = entries.diagnosispriority.map(PRIORITIES)
    entries = entries.sort_values(["uniquepid", "minutes", "priority", "diagnosisid"])
    terms = entries.diagnosisstring.str.split("|").str[:TERM_LEVELS].str.join("/")
    conditions = pd.DataFrame(
        {
            "patient_id": entries.uniquepid,
            "encounter_id": entries.groupby("uniquepid").minutes.rank(method="dense").astype(int),
            "code": entries.icd9code.str.split(",").str[0].fillna(terms),
            "time": (FIRST_DAY + pd.to_timedelta(entries.minutes, "minutes")).dt.strftime("%Y-%m-%dT%H:%M:%S"),
        }
    )
    _split_at_random(conditions.drop_duplicates(), out, rng)


def nafld(out, rng, people_file, events_file):
    """The files are R's `survival::nafld1` and `nafld3`, each saved by `write.csv`. Nothing here is random."""
    people = pd.read_csv(people_file).rename(columns={"id": "patient_id"})
    people["sex"] = people.male.map({0: "female", 1: "male"})
    people[["patient_id", "sex", "age"]].to_csv(out / "patients.csv", index=False)

    people["start"] = _day(people.futime * 0)
    people["end"] = _day(people.futime)
    people["died"] = people.status
    people[["patient_id", "start", "end", "died"]].to_csv(out / "followup.csv", index=False)
    write_events(out / "observed.jsonl", _known_follow_up(people, NAFLD_QUESTION["at"]))
    (out / "question.json").write_text(json.dumps(NAFLD_QUESTION))

    events = pd.read_csv(events_file).rename(columns={"id": "patient_id", "event": "code"})
    onsets = events.sort_values("days", kind="stable").drop_duplicates(["patient_id", "code"])
    onsets[onsets.days <= 0][["patient_id", "code"]].assign(standing="true").to_csv(out / "standing.csv", index=False)
    followed = onsets.days <= onsets.patient_id.map(people.set_index("patient_id").futime)
    later = onsets[(onsets.days > 0) & followed]
    later = later.assign(encounter_id=later.days, time=_day(later.days))[["patient_id", "encounter_id", "code", "time"]]
    _write_split(later, later.time <= NAFLD_QUESTION["at"], out)


def _known_follow_up(people, day):
    for person in people.itertuples():
        patient = {"patient_id": str(person.patient_id)}
        yield {"type": "observed", **patient, "start": person.start, "end": min(person.end, day)}
        if person.died and person.end <= day:
            yield {"type": "death", **patient, "time": person.end}


def _day(days):
    return (FIRST_DAY + pd.to_timedelta(days, "days")).dt.strftime("%Y-%m-%d")


def _sex(gender):
    return gender.str.lower().where(gender.isin(["Female", "Male"]))


def _split_at_random(conditions, out, rng):
    """Each patient's first t encounters are for training, with t uniform from none to all, as in the paper."""
    opens = ~conditions.duplicated(["patient_id", "encounter_id"])
    number = opens.groupby(conditions.patient_id).cumsum()
    totals = number.groupby(conditions.patient_id).max()
    kept = pd.Series(rng.integers(totals.to_numpy() + 1), totals.index)
    _write_split(conditions, number <= conditions.patient_id.map(kept), out)


def _write_split(conditions, is_training, out):
    conditions[is_training].to_csv(out / "train.csv", index=False)
    conditions[~is_training].to_csv(out / "test.csv", index=False)


COHORTS = {"diabetes": (diabetes, 1), "eicu": (eicu, 2), "nafld": (nafld, 2)}  # each with how many files it takes


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cohort", choices=COHORTS)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    build, file_count = COHORTS[arguments.cohort]
    out = SAMPLES / arguments.cohort
    if len(arguments.files) != file_count or not all(path.is_file() for path in arguments.files):
        parser.error(f"{arguments.cohort} takes {file_count} existing files. See --help")
    if (out / "train.csv").exists():
        parser.error(f"{out} already holds a split. Remove it, or set HARM_SAMPLES to another folder")
    out.mkdir(parents=True, exist_ok=True)
    build(out, np.random.default_rng(arguments.seed), *arguments.files)
    print(f"Wrote {out}")


if __name__ == "__main__":
    main()
