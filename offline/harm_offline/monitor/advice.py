"""What to check, for each kind of alarm."""

from collections import Counter

from harm_offline.monitor.results import Alarm
from harm_stream.model.matching.unmatched import Unmatched
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.events import system_and_code

_LISTED_CODES = 5
_FEWEST_REPORTS = 5  # of a code that is named, since a rarer one may point to a patient
_OF_A_FEED = {
    ("drop", "all"): (
        "Check that every site and interface is still sending, and that patients who left have an end to their "
        "observed period. Send what is missing before you refit."
    ),
    ("drop", "condition"): "Check whether it is now sent under another code, or a clinic that reports it has stopped.",
    ("surge", "all"): "Check for a new source of reports, or for old records that were loaded under new dates.",
    ("surge", "condition"): "Check for an outbreak, a screening drive, or a change in how it is coded.",
}


def advice(alarm: Alarm, snapshot: Snapshot, unknown_codes: Counter[str]) -> str:
    if alarm.kind == "unknown-codes":
        unmatched = Unmatched(snapshot, unknown_codes)
        commonest = unmatched.codes.most_common(_LISTED_CODES)
        codes = ", ".join(system_and_code(key)[1] for key, reports in commonest if reports >= _FEWEST_REPORTS)
        listed = f" The commonest unknown ones are {codes}." if codes else ""
        return f"Check whether a sender has changed its codes.{listed} {unmatched.remedy()}."
    if alarm.kind == "calibration":
        direction = "high" if alarm.ratio < 1 else "low"
        return f"These risks are too {direction}. Check whether recording or the patients have changed, and then refit."
    return _OF_A_FEED[alarm.kind, alarm.series.subject]
