"""What the worker can say about one patient, by the last part of its route."""

from collections.abc import Callable
from datetime import date
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct
from msgspec.structs import replace

from harm_stream.errors import UsageError
from harm_stream.feeds.identity import Identity
from harm_stream.model.prediction import Prediction, Recommendation, Risks
from harm_stream.model.predictor import Recommender
from harm_stream.model.reasons import RISK_CAUTION, association_words, rule_name, rule_words, term_words
from harm_stream.model.risk import wording
from harm_stream.model.risk.as_of import day_of_request
from harm_stream.records.events import Report, Traits
from harm_stream.records.record import Record
from harm_stream.serve.cds.cards import cards
from harm_stream.stream.risk_assessment import risk_assessment, subject_of

_SHOWN_ENCOUNTERS = 100
_USUAL_DAYS = 365  # of a chart's risks


class ChartEncounter(Struct):
    id: str
    time: str | None
    conditions: list[Report]


class Reasons(Struct):
    """One recommendation's `rule`, `terms` and `raised_by` in words. `rule_name` is the rule as "lhs → rhs"."""

    rule: str
    terms: list[str]
    rule_name: str
    raised_by: str | None


class RiskWords(Struct):
    percent: str
    reasons: str


class RiskPanel(Struct):
    """A patient's risks with their curves, and each of them in words."""

    heading: str
    caution: str
    risks: Risks
    words: list[RiskWords]


class Chart(Struct):
    """A patient's record and prediction, with each recommendation's reasons in words."""

    traits: Traits
    standing: list[Report]
    encounters: list[ChartEncounter]  # latest first
    older_encounters: int
    prediction: Prediction
    reasons: dict[str, list[Reasons]]  # by list
    risks: RiskPanel | None  # if the snapshot has a risk model, and the patient lives


class Query(Struct, frozen=True):
    """What a request may ask about risks, after the question mark."""

    days: Annotated[int, Meta(ge=1)] | None = None
    at: date | None = None
    all: bool = False


class Subject(NamedTuple):
    """What every view is made from."""

    record: Record
    recommender: Recommender
    query: Query
    identity: Identity

    @classmethod
    def of(cls, record: Record, recommender: Recommender, query: Query, identity: Identity) -> "Subject":
        """If the query names a day, every view is of what was known on it."""
        return cls(record.as_of(query.at.toordinal()) if query.at else record, recommender, query, identity)

    @property
    def ordered(self) -> bool:
        """Whether the snapshot's rules count the order within an encounter."""
        return self.recommender.snapshot.counting.ordered

    @property
    def day(self) -> int:
        """The one that risks start from."""
        if self.query.at:
            return self.query.at.toordinal()
        return day_of_request(self.record, date.today().toordinal())

    def prediction(self) -> Prediction:
        return self.recommender.predict(self.record, "current", day=self.day)

    def risks(self, days: int) -> Risks:
        return self.recommender.risks(self.record, self.day, days, curve=True, every=self.query.all)


class View(NamedTuple):
    render: Callable[[Subject], object]  # the body, to be encoded as JSON
    content_type: str = "application/json"


def _chart(subject: Subject) -> Chart:
    record = subject.record
    prediction = subject.prediction()
    day = (subject.query.at or date.today()).toordinal()
    latest_first = record.with_reports()[::-1]
    shown = latest_first[:_SHOWN_ENCOUNTERS]
    return Chart(
        traits=record.traits_shown_on(min(day, record.follow_up.died or day)),
        standing=_named([entry.report for entry in record.standing.values()], subject),
        encounters=[
            ChartEncounter(encounter.name, encounter.time, _named(encounter.reports, subject)) for encounter in shown
        ],
        older_encounters=len(latest_first) - len(shown),
        prediction=prediction,
        reasons={
            "this_encounter": [_reasons(entry, subject.ordered) for entry in prediction.this_encounter],
            "next_encounter": [_reasons(entry, subject.ordered) for entry in prediction.next_encounter],
        },
        risks=None if prediction.deceased else _risk_panel(subject),
    )


def _named(reports: list[Report], subject: Subject) -> list[Report]:
    """A condition that came with no name takes the snapshot's."""
    snapshot = subject.recommender.snapshot
    return [replace(report, display=report.display or snapshot.display_of(report.key)) for report in reports]


def _risk_panel(subject: Subject) -> RiskPanel | None:
    model = subject.recommender.snapshot.risk
    if model is None:
        return None
    usual_days = min(subject.recommender.serving.risk_days or _USUAL_DAYS, model.longest_days)
    risks = subject.risks(subject.query.days or usual_days)
    words = [RiskWords(wording.percent(risk.risk), wording.explain(risk)) for risk in risks.conditions]
    return RiskPanel(wording.heading(risks), RISK_CAUTION, risks, words)


def _risks(subject: Subject) -> Risks:
    days = subject.query.days or subject.recommender.serving.risk_days
    if days is None:
        raise UsageError("say how far ahead, as in ?days=180")
    return subject.risks(days)


def _reasons(entry: Recommendation, ordered: bool) -> Reasons:
    return Reasons(
        rule=rule_words(entry.rule, ordered),
        terms=term_words(entry),
        rule_name=rule_name(entry),
        raised_by=None if entry.raised_by is None else association_words(entry.raised_by, ordered),
    )


def _risk_assessment(subject: Subject) -> object:
    return risk_assessment(subject.prediction(), subject_of(subject.record, subject.identity), subject.ordered)


def _cards(subject: Subject) -> object:
    prediction = subject.prediction()
    if prediction.risks:
        prediction.risks = subject.risks(prediction.risks.days)  # with their curves
    return cards(prediction, subject.ordered)


VIEWS = {
    "prediction": View(Subject.prediction),
    "chart": View(_chart),
    "risk": View(_risks),
    "risk-assessment": View(_risk_assessment, "application/fhir+json"),
    "cards": View(_cards),
}
