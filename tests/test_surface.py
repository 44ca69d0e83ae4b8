"""What programs may rely on. Add a line to data/surface.txt for anything new, and never take one out."""

import inspect
import json
import subprocess
import sys

import harm_stream
from harm_stream.cli import app
from harm_stream.errors import ExitCode
from tests.support.product import ROOT

COMMANDS = [name for name in app if not name.startswith("-")]


def commands():
    for name in COMMANDS:
        yield f"command {name}"
        for argument in app[name].assemble_argument_collection(default_parameter=app.default_parameter):
            if argument.show:
                yield from (f"flag {name} {flag}" for flag in argument.names if flag.startswith("--"))
                yield from (f"variable {name} {variable}" for variable in argument.parameter.env_var or ())
    yield from (f"exit {code.name} {code.value}" for code in ExitCode)


def python_names():
    yield from (f"python {name}" for name in harm_stream.__all__)
    predictor = harm_stream.Predictor
    api = (harm_stream.read, harm_stream.fit, harm_stream.evaluate, harm_stream.rules, harm_stream.risk)
    api += (harm_stream.worklist, harm_stream.compare, harm_stream.monitor)
    for function in (harm_stream.load_snapshot, predictor.__init__, predictor.feed, predictor.predict, *api):
        yield from (f"python {function.__qualname__} {name}" for name in inspect.signature(function).parameters)


def messages_and_routes():
    for path in sorted((ROOT / "schemas").glob("*.schema.json")):
        for kind, schema in json.loads(path.read_text())["$defs"].items():
            yield from (f"field {kind} {field}" for field in schema["properties"])
    document = json.loads((ROOT / "schemas" / "openapi.json").read_text())
    for path, item in document["paths"].items():
        yield from (f"route {method} {path}" for method in ("get", "post") if method in item)


def surface():
    return {*commands(), *python_names(), *messages_and_routes()}


def test_nothing_recorded_has_gone_and_nothing_new_is_unrecorded():
    recorded = set((ROOT / "tests" / "data" / "surface.txt").read_text().splitlines())
    assert recorded - surface() == set(), "these are gone, which breaks users' programs"
    assert surface() - recorded == set(), "record these"


def test_every_help_has_an_example_and_loads_nothing_heavy():
    script = (
        "import sys; from harm_stream.cli import run\n"
        "for name in sys.argv[1:]: run([name, '--help'])\n"
        "assert not {'numpy', 'numba', 'scipy', 'faust', 'aiokafka', 'aiohttp'} & set(sys.modules)"
    )
    shown = subprocess.run([sys.executable, "-c", script, *COMMANDS], capture_output=True, text=True, check=True).stdout
    assert shown.count("Example:") == len(COMMANDS)
