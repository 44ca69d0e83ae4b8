"""What serving and reports ask of a snapshot's rules."""

from typing import NamedTuple, Protocol

from harm_stream.arrays import FloatArray, IntArray


class GroupPrior(NamedTuple):
    """What patients with the same traits share. A last entry serves any condition that was not fitted."""

    traits: FloatArray  # M without its intercept
    log_factor: FloatArray  # [condition]: the log of what the traits multiply π̂ by
    rate: FloatArray  # [condition]: the part of π̂ that depends on neither the patient nor the left-hand side
    total_rate: float
    typical_rate: float  # the mean rate of a report's condition
    commonest: IntArray  # conditions that are candidates for these traits


class OwnCounts(NamedTuple):
    """A patient's counts for the rules with an empty left-hand side."""

    columns: IntArray
    y: IntArray  # for each of `columns`. It is 0 for every other condition.
    n: int
    standing: IntArray


class PatientPrior(NamedTuple):
    level: float  # their π̂ over that of a new patient with the same traits
    tau: float


class RulePriors(Protocol):
    def group(self, traits: FloatArray) -> GroupPrior:
        """`traits` is M without its intercept."""

    def patient(self, patient_id: str, group: GroupPrior, counts: OwnCounts) -> PatientPrior: ...

    def new_patient_pi(self, traits: FloatArray, lhs: int, rhs: IntArray) -> FloatArray:
        """[row of `traits`, rule]: π̂ at a level of 1, for one left-hand side and these fitted conditions."""
