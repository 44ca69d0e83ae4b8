"""Checks of the values that Python callers pass. They allow what the flags of the same names allow."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import date
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeVar, get_args

from harm_stream.api.shared_keywords import ModelKeywords
from harm_stream.errors import UsageError
from harm_stream.files import load_snapshot
from harm_stream.model.outcomes.definitions import OutcomeSettings
from harm_stream.model.settings import Pairing, Prior, Settings
from harm_stream.records.times import DATE_LENGTH, moment
from harm_stream.reporters import Reporter, TerminalReporter, WarningReporter

if TYPE_CHECKING:
    from harm_stream.model.snapshot import Snapshot

Protocol = Literal["cohort", "paper"]

SEED_LIMIT = 2**63
LONGEST_REPEAT_WINDOW = 36_500  # days
FEWEST_CHAINS = 2  # R-hat compares chains
MOST_CHAINS = 64
MIN_PATIENTS = 5

_Checked = TypeVar("_Checked")
_Option = TypeVar("_Option", bound=str)


def _refusal(keyword: str, wanted: str, value: object) -> UsageError:
    # Anything larger than a plain value may hold patient data, so it is named by its type.
    is_plain = value is None or isinstance(value, str | float | Integral)
    given = repr(value) if is_plain else type(value).__name__
    return UsageError(f"{keyword} must be {wanted}, not {given}")


def one_of(keyword: str, value: _Option, options: Sequence[str]) -> _Option:
    if not isinstance(value, str) or value not in options:
        raise _refusal(keyword, " or ".join(map(repr, options)), value)
    return value


def whole_number(keyword: str, value: object, least: int, most: int | None = None) -> int:
    """NumPy's integers are taken too."""
    wanted = f"a whole number, at least {least}" if most is None else f"a whole number from {least} to {most:,}"
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise _refusal(keyword, wanted, value)
    number = int(value)
    if number < least or (most is not None and number > most):
        raise _refusal(keyword, wanted, value)
    return number


def optional(check: Callable[[str, object], _Checked], keyword: str, value: object) -> _Checked | None:
    return None if value is None else check(keyword, value)


def optional_count(keyword: str, value: object, least: int = 1, most: int | None = None) -> int | None:
    return None if value is None else whole_number(keyword, value, least, most)


def true_or_false(keyword: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise _refusal(keyword, "True or False", value)
    return value


def text(keyword: str, value: object) -> str:
    if not isinstance(value, str):
        raise _refusal(keyword, "a string", value)
    return value


def level(keyword: str, value: object) -> str:
    """A trait's level may be a number, or True or False, as it is in a data frame."""
    if not isinstance(value, str | float | Integral):
        raise _refusal(keyword, "a level of the trait, such as 'placebo'", value)
    return str(value)


def names(keyword: str, value: object) -> tuple[str, ...]:
    """A single string is one name."""
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Iterable):
        raise _refusal(keyword, "a name or a list of names", value)
    return tuple(str(text(f"each of {keyword}", name)) for name in value)


def day(keyword: str, value: object) -> int:
    """A date, or its ISO 8601 text, as an ordinal."""
    written = value.isoformat() if isinstance(value, date) else value
    if isinstance(written, str) and len(written) >= DATE_LENGTH:
        with suppress(ValueError):
            return moment(written).day
    raise _refusal(keyword, "a date such as 2024-03-01", value)


def path(keyword: str, value: object) -> Path:
    # `Path("")` would be the current folder.
    if not isinstance(value, str | os.PathLike) or value == "":
        raise _refusal(keyword, "a path", value)
    return Path(value)


def paths(keyword: str, value: object) -> tuple[Path, ...]:
    """A single path, or several."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(path(keyword, one) for one in value)
    return (path(keyword, value),)


def snapshot(keyword: str, value: object) -> "Snapshot":
    """The snapshot itself, or the one in the file that the value names."""
    from harm_stream.model.snapshot import Snapshot

    if isinstance(value, Snapshot):
        return value
    if not isinstance(value, str | os.PathLike):
        raise _refusal(keyword, "a snapshot, such as `fitted.snapshot`, or the path of one", value)
    return load_snapshot(value)


def outcomes(keyword: str, value: object) -> OutcomeSettings:
    from harm_stream.feeds.outcome_file import load_outcomes

    return load_outcomes(path(keyword, value))


def file_of(value: object) -> Path | None:
    """Where a snapshot or another input is, if it was given as a path."""
    return Path(value).absolute() if isinstance(value, str | os.PathLike) else None


def reporter(verbose: object) -> Reporter:
    return TerminalReporter() if true_or_false("verbose", verbose) else WarningReporter()


def settings(given: ModelKeywords) -> Settings:
    """The model's keywords, checked and bundled."""
    return Settings(
        prior=one_of("prior", given["prior"], get_args(Prior)),
        pairing=one_of("pairing", given["pairing"], get_args(Pairing)),
        repeat_window=whole_number("repeat_window", given["repeat_window"], 0, LONGEST_REPEAT_WINDOW),
        max_lhs=1 if whole_number("max_lhs", given["max_lhs"], 1, 2) == 1 else 2,
        traits=optional(names, "traits", given["traits"]),
        continuous=names("continuous", given["continuous"]),
        max_conditions=optional_count("max_conditions", given["max_conditions"]),
        blend=optional(true_or_false, "blend", given["blend"]),
        risk=optional(true_or_false, "risk", given["risk"]),
        seed=whole_number("seed", given["seed"], 0, SEED_LIMIT - 1),
        outcomes=optional(outcomes, "outcomes", given["outcomes"]),
    )
