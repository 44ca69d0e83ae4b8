"""Synthetic cohorts whose truth is known: a clinic, a trial, and a whole health system."""

from harm_offline.simulate.clinic import Clinic
from harm_offline.simulate.health_system import HealthSystem, PatientBlock
from harm_offline.simulate.trial import TREATMENT_EFFECTS, Trial

__all__ = ["TREATMENT_EFFECTS", "Clinic", "HealthSystem", "PatientBlock", "Trial"]
