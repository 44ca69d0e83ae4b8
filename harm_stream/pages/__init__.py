"""The two web pages. Each is assembled into one document that asks nothing of any other host."""

import json
from base64 import b64encode
from hashlib import sha256
from pathlib import Path
from typing import Literal

_SCRIPTS = {"live": ("dom", "live"), "report": ("dom", "charts", "compare", "report")}


def page(name: Literal["live", "report"], data: object = None) -> str:
    """Its policy lets only our own script run. That script puts users' text into the page as text alone."""
    folder = Path(__file__).parent
    style, template = ((folder / file).read_text(encoding="utf-8") for file in ("style.css", f"{name}.html"))
    script = "".join((folder / f"{part}.js").read_text(encoding="utf-8") for part in _SCRIPTS[name])
    script_hash, style_hash = (b64encode(sha256(text.encode()).digest()).decode() for text in (script, style))
    policy = f"default-src 'none'; script-src 'sha256-{script_hash}'; style-src 'sha256-{style_hash}'; img-src data:"
    policy += "; base-uri 'none'; form-action 'none'" + "; connect-src 'self'" * (name == "live")
    embedded = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n<link rel="icon" href="data:,">\n'
        f'<style>{style}</style>\n{template}<script id="data" type="application/json">{embedded}</script>\n'
        f"<script>{script}</script>\n</html>\n"
    )
