"""MkDocs hooks. They add the pages at the repository's top, and the reference, which is made from the code.

Links are written to work in the repository, and are rewritten here to work on the site.
"""

import inspect
import posixpath
import re
import textwrap
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import harm_stream
from harm_stream.api.fitting import Fitted
from harm_stream.cli import app

ROOT = Path(__file__).parents[1]
_TOP_PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
    "SECURITY.md": "security-policy.md",
}
_ORIGINS = {page: origin for origin, page in _TOP_PAGES.items()}
_LINK = re.compile(r"\[(?P<text>[^\[\]]+)\]\((?!https?:|#)(?P<path>[^)#\s]+)(?P<anchor>#[^)]*)?\)")


def on_files(files: Files, config: Any) -> Files:
    pages = {page: (ROOT / origin).read_text(encoding="utf-8") for origin, page in _TOP_PAGES.items()}
    pages |= {"reference/commands.md": _commands(), "reference/python.md": _python()}
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for schema in (ROOT / "schemas").iterdir():
        files.append(File.generated(config, f"schemas/{schema.name}", abs_src_path=str(schema)))
    return files


def on_page_markdown(markdown: str, page: Any, files: Files, **_: Any) -> str:
    here = page.file.src_uri
    origin = _ORIGINS.get(here, f"docs/{here}")

    def on_the_site(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(origin), link["path"]))
        served = _TOP_PAGES.get(target, target.removeprefix("docs/"))
        if files.get_file_from_path(served) is None and (ROOT / target).exists():
            return f"{link['text']} (`{target}` in the repository)"
        return f"[{link['text']}]({posixpath.relpath(served, posixpath.dirname(here) or '.')}{link['anchor'] or ''})"

    return _LINK.sub(on_the_site, markdown)


def _commands() -> str:
    written = app.generate_docs()
    sections = written[written.index("\n## harm-stream ") :]  # the site has its own table of contents
    return f"# Commands\n\n`harm-stream COMMAND --help` prints the same.\n{sections}"


def _python() -> str:
    lines = [
        "# Python",
        "Only the names in `harm_stream.__all__` are public. [From Python](../python.md) shows them in use.",
    ]
    for name in sorted(harm_stream.__all__, key=lambda name: (name[0].isupper(), name)):
        lines += _entry("##", name, getattr(harm_stream, name))
    return "\n\n".join([*lines, *_entry("##", "Fitted", Fitted)])


def _entry(level: str, name: str, thing: Any) -> list[str]:
    summary, _, parameters = (inspect.getdoc(thing) or "").partition("Parameters\n----------\n")
    lines = [f"{level} `{name}`"]
    if signature := _signature(thing):
        lines.append(f"```python\n{name}({signature})\n```")
    lines.append(summary)
    described = re.findall(r"^(\S.*)\n((?: .*\n?)+)", parameters, re.MULTILINE)
    lines.append("\n".join(f"- `{names}`: {' '.join(text.split())}" for names, text in described))
    for method_name, method in vars(thing).items() if inspect.isclass(thing) else ():
        if inspect.isfunction(method) and not method_name.startswith("_"):
            lines += _entry(f"{level}#", method_name, method)
    return lines


def _signature(thing: Any) -> str:
    """With its defaults and without its types. An error has none."""
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return ""
    signature = inspect.signature(thing)
    kept = [one.replace(annotation=one.empty) for one in signature.parameters.values() if one.name != "self"]
    written = str(inspect.Signature(kept))[1:-1]
    return "\n".join(["", *textwrap.wrap(written, 80, initial_indent="    ", subsequent_indent="    "), ""])
