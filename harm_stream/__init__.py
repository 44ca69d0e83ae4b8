"""Fit a cohort, feed events, get predictions. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING

from harm_stream.errors import HarmError, HarmWarning, InputError, SnapshotError

if TYPE_CHECKING:
    from harm_stream.api.comparing import compare
    from harm_stream.api.evaluating import evaluate
    from harm_stream.api.fitting import fit
    from harm_stream.api.listing import rules
    from harm_stream.api.monitoring import monitor
    from harm_stream.api.reading import read
    from harm_stream.api.risks import risk
    from harm_stream.api.worklists import worklist
    from harm_stream.files import load_snapshot
    from harm_stream.model.prediction import Prediction
    from harm_stream.model.predictor import Predictor

__all__ = [
    "HarmError",
    "HarmWarning",
    "InputError",
    "Prediction",
    "Predictor",
    "SnapshotError",
    "compare",
    "evaluate",
    "fit",
    "load_snapshot",
    "monitor",
    "read",
    "risk",
    "rules",
    "worklist",
]

# Loaded on first use, so that `harm-stream --help` does not wait for NumPy and Numba, and a worker never loads the
# offline code.
_HOMES = {
    "Prediction": "model.prediction",
    "Predictor": "model.predictor",
    "compare": "api.comparing",
    "evaluate": "api.evaluating",
    "fit": "api.fitting",
    "load_snapshot": "files",
    "monitor": "api.monitoring",
    "read": "api.reading",
    "risk": "api.risks",
    "rules": "api.listing",
    "worklist": "api.worklists",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    """Let a prompt complete the names that are not yet loaded."""
    return sorted({*globals(), *__all__})
