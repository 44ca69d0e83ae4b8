"""The simulated clinic as an extract that has only ICD-9-CM's categories, with no system and no names."""

from harm_stream.records.codes import ICD_9_CM
from testbed.command import ROOT, harm, lines

# It was fitted on 600 such patients, with --bare-codes ICD-9-CM and a code map that makes 414* and 428* "heart".
SNAPSHOT = ROOT / "tests" / "data" / "golden" / "3" / "risk" / "snapshot"

# Each of the clinic's ICD-10-CM codes, and the billable ICD-9-CM code that means the same.
IN_ICD_9 = {
    "A09": "009.0",
    "E11.9": "250.00",
    "E66.9": "278.00",
    "E78.5": "272.4",
    "F32.A": "311",
    "F41.9": "300.00",
    "G43.909": "346.90",
    "G47.00": "780.52",
    "I10": "401.9",
    "I25.10": "414.01",
    "I48.91": "427.31",
    "I50.9": "428.0",
    "J00": "460",
    "J18.9": "486",
    "J20.9": "466.0",
    "J44.9": "496",
    "J45.909": "493.90",
    "K21.9": "530.81",
    "M17.9": "715.96",
    "M54.50": "724.2",
    "N18.9": "585.9",
    "N39.0": "599.0",
    "R00.2": "785.1",
    "R05.9": "786.2",
    "R06.02": "786.05",
    "R06.2": "786.07",
    "R07.0": "784.1",
    "R07.9": "786.50",
    "R11.0": "787.02",
    "R12": "787.1",
    "R19.7": "787.91",
    "R50.9": "780.60",
    "R53.83": "780.79",
    "R60.0": "782.3",
}


def clinic(patients, seed=0):
    """Its events, in ICD-10-CM."""
    return lines(harm("simulate", "--kind", "clinic", "--patients", patients, "--seed", seed).stdout)


def as_category(event):
    return _recoded(event, lambda code: {"code": code[:3]})


def as_billable(event):
    return _recoded(event, lambda code: {"code": code, "system": ICD_9_CM})


def _recoded(event, spell):
    if "code" not in event:
        return event
    rest = {name: value for name, value in event.items() if name not in ("system", "display")}
    return rest | spell(IN_ICD_9[event["code"]])
