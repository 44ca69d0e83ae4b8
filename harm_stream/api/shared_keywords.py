"""The keywords that several functions of the API share, each with its type and its default."""

import inspect
import os
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, Literal, ParamSpec, TypedDict, TypeVar, get_args

from msgspec.structs import asdict

from harm_stream.model.settings import Pairing, Prior, Settings

PathLike = str | os.PathLike[str]
Names = str | Iterable[str]  # one name, or several

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class ReadingKeywords(TypedDict, total=False):
    """`read` describes them."""

    mapping: PathLike | None
    code_map: PathLike | None
    names: PathLike | Iterable[PathLike]
    bare_codes: str | None
    other_diagnoses: Literal["fallback", "always", "never"]
    prefer_system: Names
    encoding: str | None
    date_order: Literal["dmy", "mdy"] | None
    id_authority: Names
    qualify_ids: bool
    test_data: bool
    other_events: bool
    verbose: bool


class ModelKeywords(ReadingKeywords, total=False):
    """`fit` describes them."""

    prior: Prior
    pairing: Pairing
    repeat_window: int
    max_lhs: Literal[1, 2]
    traits: Names | None
    continuous: Names
    max_conditions: int | None
    blend: bool | None
    risk: bool | None
    seed: int
    outcomes: PathLike | None


# Any other default is None.
_DEFAULTS = asdict(Settings()) | {
    "names": (),
    "other_diagnoses": "fallback",
    "prefer_system": (),
    "id_authority": (),
    "qualify_ids": False,
    "test_data": False,
    "other_events": False,
    "verbose": False,
}


def spelled_out(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a function that ends in `**given: Unpack[…]`. It gets every one of those keywords, and no other.

    Its signature then lists them with their defaults, for `help` and for an editor.
    """
    signature = inspect.signature(function)
    *own, given = signature.parameters.values()
    (keywords,) = get_args(given.annotation)
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=_DEFAULTS.get(name), annotation=annotation)
        for name, annotation in keywords.__annotations__.items()
    ]
    defaults: dict[str, Any] = {parameter.name: parameter.default for parameter in shared}
    known = {parameter.name for parameter in own + shared if parameter.kind is parameter.KEYWORD_ONLY}

    @wraps(function)
    def with_defaults(*sources: _Arguments.args, **passed: _Arguments.kwargs) -> _Result:
        if unknown := sorted(passed.keys() - known):
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {unknown[0]!r}")
        for name, default in defaults.items():
            passed.setdefault(name, default)
        return function(*sources, **passed)

    vars(with_defaults)["__signature__"] = signature.replace(parameters=own + shared)
    return with_defaults
