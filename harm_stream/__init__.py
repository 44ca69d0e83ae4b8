"""Load a snapshot, feed events, get predictions. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING

from harm_stream.errors import HarmError, InputError, SnapshotError

if TYPE_CHECKING:
    from harm_stream.files import load_snapshot
    from harm_stream.model.prediction import Prediction
    from harm_stream.model.predictor import Predictor

__all__ = ["HarmError", "InputError", "Prediction", "Predictor", "SnapshotError", "load_snapshot"]

# Loaded on first use, so that `harm-stream --help` does not wait for NumPy and Numba.
_HOMES = {"load_snapshot": "files", "Prediction": "model.prediction", "Predictor": "model.predictor"}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
