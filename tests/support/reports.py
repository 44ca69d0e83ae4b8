"""Inputs for a report."""

from harm_offline.evaluation.results import PaperResults
from harm_stream.model.settings import Settings


def results_from(*sources):
    """Results that hold nothing but where they came from."""
    return PaperResults(settings=Settings(), sources=list(sources), runs=0, groups=[])
