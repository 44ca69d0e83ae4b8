"""A patient's risk of a named outcome, as it is given out."""

from msgspec import Struct

from harm_stream.model.prediction import Code


class Factor(Struct, omit_defaults=True, gc=False):
    """Something that is true of the patient, and how many `times` it multiplies their hazard. It is not a cause."""

    name: str
    times: float
    code: str | None = None  # if it is one condition or one other event
    system: str | None = None
    type: str | None = None  # if it is an other event


class OutcomeRisk(Struct, kw_only=True, omit_defaults=True, gc=False):
    """The chance that the outcome is recorded for the patient in a period. It is not a diagnosis.

    `low` and `high` are its central 90% interval, from the uncertainty of the fit. `typical` is the chance for a
    patient of the same age and sex who has had the outcome if it is `recurring`, and else has not. The `factors`
    multiply to the ratio of the two cumulative hazards, which is log(1 − risk) / log(1 − typical).
    """

    outcome: str
    title: str | None = None
    patient_id: str
    risk: float
    low: float
    high: float
    typical: float
    recurring: bool
    factors: list[Factor]
    unknown_codes: list[Code] = []

    @property
    def reasons(self) -> str:
        return "; ".join(f"{factor.name} (×{factor.times:.2f})" for factor in self.factors)
