"""A prediction as CDS Hooks cards."""

import re
from typing import Any

from harm_stream.model.prediction import Prediction, Recommendation, Risk, Risks
from harm_stream.model.reasons import CAUTION, RISK_CAUTION
from harm_stream.model.risk import wording
from harm_stream.stream.wording import explain, headed_lists

_SUMMARY_LENGTH = 139  # CDS Hooks asks for under 140
_CURVE_STEP = 3  # a card shows every third point of a risk's curve

# All ASCII punctuation but ' , - . and ;, and the dot after "www", which would start a link.
_MARKDOWN_MARK = re.compile(r"[!-&(-+/:<-@\[-`{-~]|(?<=www)\.")


def cards(prediction: Prediction, ordered: bool) -> dict[str, Any]:
    """Answer a call with one card for each list that is not empty, and one for any risks."""
    found = []
    for heading, recommendations in headed_lists(prediction):
        if recommendations:
            names = [_name(recommendation) for recommendation in recommendations]
            found.append(_card(heading, names, _detail(recommendations, ordered)))
    risks = prediction.risks
    if risks and risks.conditions:
        names = [f"{_name(risk)} {wording.percent(risk.risk)}" for risk in risks.conditions]
        found.append(_card(wording.heading(risks), names, _risk_detail(risks)))
    return {"cards": found}


def _card(heading: str, names: list[str], detail: str) -> dict[str, Any]:
    summary = _on_one_line(f"{heading}: {'; '.join(names)}")
    if len(summary) > _SUMMARY_LENGTH:
        summary = summary[: _SUMMARY_LENGTH - 1] + "…"
    return {"summary": summary, "detail": detail, "indicator": "info", "source": {"label": "harm-stream"}}


def _risk_detail(risks: Risks) -> str:
    """Each risk in words, and then how each grows, as a table in GitHub's Markdown, which CDS Hooks names."""
    lines = []
    for risk in risks.conditions:
        history = "again" if risk.recurring else "for the first time"
        explanation = _escape_markdown(f"{history}: {wording.percent(risk.risk)}. {wording.explain(risk)}")
        lines.append(f"- **{_escape_markdown(_name(risk))}** {explanation}")

    shown = slice(None, None, -_CURVE_STEP)  # from the end, so that the whole horizon is among them
    horizons = [f"{days:,} days" for days, _, _ in reversed(risks.conditions[0].curve[shown])]
    rows = [["Risk within", *horizons], ["---"] * (1 + len(horizons))]
    for risk in risks.conditions:
        chances = [wording.percent(chance) for _, chance, _ in reversed(risk.curve[shown])]
        rows.append([_escape_markdown(_name(risk)), *chances])
    table = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([*lines, "", *table, "", RISK_CAUTION])


def _detail(recommendations: list[Recommendation], ordered: bool) -> str:
    lines = []
    for rank, recommendation in enumerate(recommendations, start=1):
        name = _escape_markdown(_name(recommendation))
        explanation = _escape_markdown(explain(recommendation, ordered))
        lines.append(f"{rank}. **{name}**. {explanation}")
    return "\n".join([*lines, "", CAUTION])


def _name(condition: Recommendation | Risk) -> str:
    return condition.display or condition.code


def _on_one_line(text: str) -> str:
    return " ".join(text.split())


def _escape_markdown(text: str) -> str:
    """Write each mark as a character reference, so that no name can be a tag, a link or an image."""
    return _MARKDOWN_MARK.sub(lambda mark: f"&#{ord(mark.group())};", _on_one_line(text))
