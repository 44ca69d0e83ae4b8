from typing import Annotated, Literal

from cyclopts import Parameter
from cyclopts.validators import Number

from harm_stream.cli.options import Count, Out, Seed
from harm_stream.errors import UsageError
from harm_stream.files import output
from harm_stream.terminal import say


def simulate(
    *,
    kind: Literal["trial", "health-system", "clinic"] = "trial",
    patients: Count = 300,
    encounters: Count | None = None,
    conditions: Count = 150,
    nuggets: Annotated[int | None, Parameter(validator=Number(gte=0))] = None,
    follow_up: bool = False,
    seed: Seed = 0,
    out: Out = None,
) -> None:
    """Write a synthetic cohort as JSON lines.

    Example: `harm-stream simulate --patients 2300 --encounters 42000 --conditions 1800 --out trial.jsonl`

    Parameters
    ----------
    kind
        In a trial, each patient has a sex, an age, a treatment arm and a site, which has no effect. In a health system,
        they have a sex, an age and a race, and years of encounters with chronic and comorbid conditions. A clinic
        has 34 real conditions with names and four years of follow-up, and takes only --patients and --seed.
    patients
        How many there are.
    encounters
        In all. The default is ten for each patient of a trial, and nine for each of a health system.
    conditions
        How many there are. Most are rare.
    nuggets
        How many rare rules to plant, each always followed. A trial has one for every 50 conditions, up to 10, and a
        health system one for every 5, up to 20.
    follow_up
        Also say when each patient of a trial was observed. A clinic always does.
    """
    from harm_offline.simulate import Clinic, HealthSystem, Trial
    from harm_stream.records.events import encode_event

    cohort: Clinic | Trial | HealthSystem
    if kind == "clinic":
        cohort = Clinic(patients, seed)
    elif kind == "trial":
        nuggets = min(10, conditions // 50) if nuggets is None else nuggets
        cohort = Trial(patients, encounters or 10 * patients, conditions, nuggets, seed, follow_up)
    elif follow_up:
        raise UsageError("a health system has no follow-up. Leave out --follow-up, or choose another --kind")
    else:
        nuggets = min(20, conditions // 5) if nuggets is None else nuggets
        cohort = HealthSystem(patients, encounters or 9 * patients, conditions, nuggets, seed)
    with output(out) as stream:
        stream.writelines(encode_event(event) + b"\n" for event in cohort.events())
    for lhs, rhs in cohort.planted():
        say(f"Planted: {lhs} → {rhs}")
