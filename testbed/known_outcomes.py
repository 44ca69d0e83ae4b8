"""Named outcomes in the cohort whose hazards are known, and how often their intervals hold the true risks."""

import numpy as np
from msgspec.structs import replace

from harm_offline.cohort import assemble, pack
from harm_offline.risk.fitting import risk_model
from harm_offline.tasks import threads
from harm_stream import load_snapshot
from harm_stream.feeds.outcome_file import outcomes_in
from harm_stream.model.outcomes.forecaster import Forecaster
from harm_stream.model.settings import Settings
from harm_stream.records.events import make_event
from harm_stream.records.population import Population
from harm_stream.reporters import Reporter
from testbed import known_hazards, known_others
from testbed.command import ROOT
from testbed.risks import forecasts

OUTCOMES = outcomes_in(
    {"outcomes": {code: {"codes": [code], "first_onset": code != "cough"} for code in known_hazards.CODES}}
)
_ASKED = 150  # patients of each cohort
_DAYS = 365


def with_risks_alone(records, settings):
    """A snapshot whose risk model is these records'. Its rules are a stored fit's, and are of no use."""
    with threads(1) as executor:
        cohort = assemble(executor, pack(executor, records, settings), settings, [], lambda _: None)
        risk = risk_model(cohort, Reporter())
    stored = load_snapshot(ROOT / "tests" / "data" / "golden" / "1" / "snapshot")
    outline = cohort.outline
    return replace(
        stored,
        settings=settings,
        conditions=outline.conditions,
        displays=outline.displays,
        others=outline.others,
        risk=risk,
    )


def coverage(patients, seeds):
    """For each outcome, the share of 90% intervals that hold the true risk, over a cohort for each seed."""
    covered = {code: [] for code in known_hazards.CODES}
    for seed in seeds:
        cohort = known_hazards.simulate(patients, seed)
        population = Population.of(map(make_event, cohort.events))
        forecaster = Forecaster(with_risks_alone(population.records(), Settings(outcomes=OUTCOMES, seed=seed)))
        truths = {code: known_hazards.true_risks(cohort, code, _DAYS) for code in covered}
        for number in np.flatnonzero(cohort.is_present)[:_ASKED]:
            for answer in forecasts(forecaster, population.find(f"p{number}"), known_hazards.LAST_DAY, _DAYS):
                covered[answer.outcome].append(answer.low <= truths[answer.outcome][number] <= answer.high)
    return {code: float(np.mean(own)) for code, own in covered.items()}


def coverage_with_others(patients, seeds):
    """The same in the cohort whose other events have known effects."""
    covered = {outcome.name: [] for outcome in known_others.OUTCOMES.named}
    for seed in seeds:
        cohort = known_others.simulate(patients, seed)
        population = Population.of(map(make_event, cohort.events))
        settings = Settings(outcomes=known_others.OUTCOMES, seed=seed)
        forecaster = Forecaster(with_risks_alone(population.records(), settings))
        truths = {name: cohort.true_risks(name, _DAYS) for name in covered}
        for number in range(_ASKED):
            for answer in forecasts(forecaster, population.find(f"p{number}"), known_others.LAST_DAY, _DAYS):
                covered[answer.outcome].append(answer.low <= truths[answer.outcome][number] <= answer.high)
    return {name: float(np.mean(own)) for name, own in covered.items()}
