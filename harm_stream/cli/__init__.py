"""The command line. Each command loads its heavy libraries only when it runs."""

import gc
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module

from cyclopts import App, CycloptsError, Parameter

from harm_stream.cli.commands import (
    broker,
    compare,
    convert,
    demo,
    doctor,
    evaluate,
    export,
    fit,
    inspect,
    listen,
    monitor,
    predict,
    publish,
    refit,
    rejects,
    report,
    restore,
    risk,
    rules,
    send,
    simulate,
    snapshots,
    tail,
    worker,
    worklist,
)
from harm_stream.cli.logs import quiet_libraries
from harm_stream.errors import ExitCode, HarmError
from harm_stream.files import ReaderLeftError, abandon
from harm_stream.terminal import say

app = App(
    name="harm-stream",
    help="Predict the conditions that a patient will report next, and say why. Scores are not diagnoses.\n\n"
    "Example: `harm-stream demo`",
    version=lambda: import_module("importlib.metadata").version("harm-stream"),
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_COMMANDS: dict[str, tuple[Callable[..., None], ...]] = {
    "Try it": (demo.demo, simulate.simulate, broker.broker),
    "Files": (
        inspect.inspect,
        fit.fit,
        predict.predict,
        risk.risk,
        worklist.worklist,
        compare.compare,
        monitor.monitor,
        convert.convert,
        evaluate.evaluate,
        rules.rules,
        report.report,
    ),
    "Kafka": (
        send.send,
        listen.listen,
        publish.publish,
        worker.worker,
        tail.tail,
        refit.refit,
        snapshots.snapshots,
        rejects.rejects,
        doctor.doctor,
        export.export,
        restore.restore,
    ),
}
for group, commands in _COMMANDS.items():
    for command in commands:
        app.command(command, group=group)


def run(arguments: list[str]) -> ExitCode:
    """Run one command. A failure becomes one line on standard error, and an exit code."""
    quiet_libraries()
    # Cyclopts takes a lone dash for a flag. As a path, "./-" is the same.
    words = ["./-" if word == "-" else word for word in arguments]
    try:
        app(words, exit_on_error=False, print_error=False)
        print(end="", flush=True)  # here, so that a failure is told
    except CycloptsError as error:
        return _fail(f"{error} See --help.", ExitCode.USAGE)
    except HarmError as error:
        return _fail(str(error), error.exit_code, notes=getattr(error, "__notes__", []))
    except ReaderLeftError:
        return ExitCode.OK
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        return _fail(message, ExitCode.SYSTEM)
    except MemoryError:
        return _fail("there is not enough memory", ExitCode.SYSTEM)
    except (KeyboardInterrupt, SystemExit):
        return ExitCode.INTERRUPTED
    return ExitCode.OK


def _fail(message: str, code: ExitCode, notes: Sequence[str] = ()) -> ExitCode:
    with suppress(OSError):  # standard error may be what failed
        for note in notes:
            say(note)
        say(f"error: {' '.join(message.splitlines())} [{code.name}]")
    return code


def collect_rarely() -> None:
    """Commands make millions of objects and hardly any cycles, so most of Python's searches for cycles are wasted."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that files and children are cleared away
    if signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # under nohup, it stays ignored
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    collect_rarely()
    status = run(sys.argv[1:])
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            abandon(stream)
    gc.freeze()  # Python would search all that is loaded for cycles as it exits, which takes half a second
    sys.exit(status)
