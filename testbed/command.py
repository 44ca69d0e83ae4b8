"""Running the command line as its users do, and making its input."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "data" / "reference-posterior"
REFERENCE_FILES = [REFERENCE / "patients.csv", REFERENCE / "train.csv"]
SAMPLES = Path(os.environ.get("HARM_SAMPLES", ROOT / "data"))
COMMAND = [sys.executable, "-m", "harm_stream"]


def harm(*arguments, status=0, stdin=None, env=None, timeout=900):
    """Run the command, and check that it exits with `status` and no traceback."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        input=stdin or "",
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | (env or {}),
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def lines(text):
    """Parse JSON Lines."""
    return [json.loads(line) for line in text.splitlines()]


def write_events(path, events):
    path.write_text("".join(json.dumps(event) + "\n" for event in events))
    return path


def condition(patient, encounter, code, **fields):
    return {"type": "condition", "patient_id": patient, "encounter_id": encounter, "code": code, **fields}


def without_id(prediction):
    return {name: value for name, value in prediction.items() if name != "id"}


def by_patient(predictions):
    """Group predictions by patient, in order, without the ids that say where their events arrived."""
    grouped = {}
    for prediction in predictions:
        grouped.setdefault(prediction["patient_id"], []).append(without_id(prediction))
    return grouped
