"""What an operator chooses for one worker."""

from dataclasses import dataclass, field
from pathlib import Path

from harm_stream.feeds.context import Choices
from harm_stream.feeds.identity import Identity
from harm_stream.model.settings import Serving
from harm_stream.stream.state.patients import USUAL_CACHE_BYTES
from harm_stream.stream.worklist.case_counts import USUAL_LATE_DAYS


@dataclass(frozen=True)
class WorkerSettings:
    data_dir: Path
    serving: Serving
    url: str  # where other workers reach this one
    session_timeout: float
    identity: Identity
    transactions: bool = True  # wherever the broker has them
    reread_events: bool = False
    naming: Choices = field(default_factory=Choices)  # the names, code map and bare codes that were passed
    cache_bytes: int = USUAL_CACHE_BYTES
    late_days: int = USUAL_LATE_DAYS  # for a report to arrive, before its day is counted
