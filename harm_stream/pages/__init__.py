"""The web pages. Each is assembled into one document that asks nothing of any other host."""

import json
from base64 import b64encode
from hashlib import sha256
from pathlib import Path
from typing import Literal

PageName = Literal["live", "worklist", "report", "monitor"]

_FOLDER = Path(__file__).parent
_BODIES = {
    "live": ("live", "chart"),
    "worklist": ("worklist", "chart"),
    "report": ("report/report",),
    "monitor": ("monitor/monitor",),
}
_CHART_SCRIPTS = ("dom", "charts", "poll", "token", "status", "patient", "changes", "viewing")
_REPORT_SCRIPTS = ("data", "rules", "groups", "choices", "arms", "risks", "judged", "report")
_SCRIPTS = {
    "live": (*_CHART_SCRIPTS, "live"),
    "worklist": (*_CHART_SCRIPTS, "listing", "worklist"),
    "report": ("dom", "charts", *(f"report/{name}" for name in _REPORT_SCRIPTS)),
    "monitor": ("dom", "charts", "monitor/monitor"),
}


def page(name: PageName, data: object = None) -> str:
    """The whole page as HTML, with `data` inside it as JSON.

    Its policy lets only our own script run. That script puts users' text into the page as text alone.
    """
    style = _read("style.css")
    body = "".join(_read(f"{part}.html") for part in _BODIES[name])
    script = "".join(_read(f"{part}.js") for part in _SCRIPTS[name])
    as_json = json.dumps(data, separators=(",", ":"), allow_nan=False)
    embedded = as_json.replace("<", "\\u003c")  # so that no text in the data can close its script element
    return (
        "<!doctype html>\n"
        '<html lang="en">\n'
        '<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_policy(name, script, style)}">\n'
        '<link rel="icon" href="data:,">\n'
        f"<style>{style}</style>\n"
        f"{body}"
        f'<script id="data" type="application/json">{embedded}</script>\n'
        f"<script>{script}</script>\n"
        "</html>\n"
    )


def _read(file_name: str) -> str:
    return (_FOLDER / file_name).read_text(encoding="utf-8")


def _policy(name: PageName, script: str, style: str) -> str:
    """A Content Security Policy (W3C, level 2) that allows this script and this style, by their hashes."""
    directives = [
        "default-src 'none'",
        f"script-src {_hash_source(script)}",
        f"style-src {_hash_source(style)}",
        "img-src data:",
        "base-uri 'none'",
        "form-action 'none'",
    ]
    if name in ("live", "worklist"):
        directives.append("connect-src 'self'")
    return "; ".join(directives)


def _hash_source(text: str) -> str:
    digest = sha256(text.encode()).digest()
    return f"'sha256-{b64encode(digest).decode()}'"
