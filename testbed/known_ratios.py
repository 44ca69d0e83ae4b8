"""A trial whose hazard ratios are known, and whose treated patients leave sooner.

Every hazard falls with the time since entry. So the treated spend more of their time in the risky first weeks, and a
comparison of cases per day would find harm in every common condition.
"""

from dataclasses import dataclass

import numpy as np

from harm_offline.comparison import compare_levels
from harm_stream.records.events import Condition, Observed, Patient
from harm_stream.records.population import Population
from harm_stream.records.times import date_of, day_of

DAYS = 365
FIRST_DAY = day_of("2021-01-01")
WEIBULL_SHAPE = 0.5  # below 1, a hazard falls
MEAN_STAY = {"placebo": 700, "drug": 150}  # days
MIXED_RATIOS = (0.3, 0.5, 0.7, 1.3, 1.5, 2, 2, 3, 4, 6)


@dataclass(frozen=True)
class KnownRatios:
    """The conditions are c0, c1 and so on. The first of them have `ratios`, and the rest have no effect."""

    patients: int
    seed: int
    ratios: tuple[float, ...] = ()
    conditions: int = 60
    hazards: tuple[float, float] = (0.02, 0.4)  # the least and the greatest, summed over a year on placebo
    subgroup: float = 0.0  # if set, this share come with hypertension, and the ratios hold only for them
    follow_up: bool = True  # without it, nobody leaves, and the ratios are of shares of patients

    def events(self):
        rng = np.random.default_rng(self.seed)
        hazards = np.exp(rng.uniform(*np.log(self.hazards), self.conditions))
        ratios = np.append(self.ratios, np.ones(self.conditions - len(self.ratios)))
        for number in range(self.patients):
            patient_id = f"p{number}"
            arm = "drug" if rng.random() < 0.5 else "placebo"
            entry = FIRST_DAY + int(rng.integers(DAYS))
            yield Patient(patient_id=patient_id, traits={"arm": arm})
            is_in_subgroup = rng.random() < self.subgroup
            if is_in_subgroup:
                yield Condition(patient_id=patient_id, code="hypertension", standing=True)
            is_affected = arm == "drug" and (is_in_subgroup or not self.subgroup)
            own_hazards = hazards * ratios if is_affected else hazards
            if self.follow_up:
                stay = min(DAYS, int(rng.exponential(MEAN_STAY[arm])))
                onsets = np.floor(DAYS * (rng.exponential(size=self.conditions) / own_hazards) ** (1 / WEIBULL_SHAPE))
                yield Observed(patient_id=patient_id, start=date_of(entry), end=date_of(entry + stay))
            else:
                stay = DAYS
                onsets = np.floor(DAYS * rng.random(self.conditions) / own_hazards)
            for code in np.flatnonzero(onsets <= stay).tolist():
                yield Condition(patient_id=patient_id, code=f"c{code}", time=date_of(entry + int(onsets[code])))

    def records(self):
        return Population.of(self.events()).records()

    def compared(self, **options):
        return compare_levels(self.records(), "arm", "placebo", **options)

    def covered(self):
        """For each planted ratio, whether its interval holds it. One with no case at all has no interval."""
        by_code = {contrast.key: contrast for contrast in self.compared().contrasts}
        planted = [(by_code.get(f"c{code}"), ratio) for code, ratio in enumerate(self.ratios)]
        return [bool(contrast) and contrast.low <= ratio <= contrast.high for contrast, ratio in planted]


def shuffles_with_a_finding(records, trait, reference, shuffles):
    """Deal the levels out again at random among those with follow-up."""
    followed = [record.copy() for record in records if record.follow_up.start]
    levels = [record.traits[trait] for record in followed]
    rng = np.random.default_rng(0)
    found = 0
    for _ in range(shuffles):
        for record, level in zip(followed, rng.permutation(levels).tolist(), strict=True):
            record.apply(Patient(patient_id=record.patient_id, traits={trait: level}))
        found += bool(compare_levels(followed, trait, reference).findings)
    return found
