"""Whether a row's drug was given, its test or procedure done, or its visit made."""

import re

from harm_stream.feeds.containers.table import Table, plain, truth
from harm_stream.feeds.context import Context
from harm_stream.feeds.tabular.diagnoses.statuses import RowStatus, StatedStatuses, StatusColumns, status_columns

# These match the plain form of a column's name, or of a cell.
_STATUS = re.compile(
    r"(?:result|order|lab|test|observation|drug|medication|med|rx|prescription|fill|dispense|admin(?:istration)?"
    r"|procedure|visit|encounter|appointment|event)?status(?:code|cd|desc|name)?"
)
_NOT_GIVEN_FLAG = re.compile(r"(?:is|was)?(?:not(?:given|done|performed|taken|administered)|noshow)(?:flag|ind|yn)?")
_NOT_GIVEN = re.compile(
    r"not(?:given|done|performed|taken|administered|dispensed|filled|started|applied).*|(?:with|on)?h[eo]ld(?:dose)?"
    r"|(?:patient)?(?:refused|declined)|missed|omitted|noshow|dna|didnotattend|aborted|abandoned|returnedtostock"
    r"|planned|(?:re)?scheduled|booked|proposed|intended|preparation|registered"
)
_GIVEN = re.compile(
    r"given|administered|dispensed|filled|taken|done|performed|finished|arrived|attended|fulfilled|discharged"
    r"|resulted|verified|appended|stopped|discontinued|expired|ended|inprogress|admit(?:ted)?|admission"
)
# A prescription counts once it is ordered, and a test or a procedure only once it is done. A pharmacy does not
# hand over what the payer denies.
_FOR_DRUGS = {"ordered": RowStatus.VALID, "prescribed": RowStatus.VALID, "denied": RowStatus.NOT_GIVEN}
_FOR_THE_REST = {"ordered": RowStatus.NOT_GIVEN, "requested": RowStatus.NOT_GIVEN}
# HL7 v2's table 0085, which laboratories' extracts keep.
_RESULT_STATUSES = {
    "f": RowStatus.VALID,
    "c": RowStatus.ADJUSTMENT,
    "p": RowStatus.NOT_FINAL,
    "i": RowStatus.NOT_GIVEN,
    "x": RowStatus.NOT_GIVEN,
    "d": RowStatus.DELETED,
    "w": RowStatus.IN_ERROR,
}


def other_status_columns(header: list[str]) -> list[str]:
    usual = status_columns(header)
    return [
        name
        for name in header
        if name in usual or _STATUS.fullmatch(plain(name)) or _NOT_GIVEN_FLAG.fullmatch(plain(name))
    ]


class OtherStatusColumns(StatusColumns):
    """The statuses of the other events of one kind."""

    def __init__(
        self, kind: str, table: Table, names: list[str], context: Context, stated: StatedStatuses | None = None
    ) -> None:
        super().__init__(table, names, context, stated)
        self._own_words = _FOR_DRUGS if kind == "drug" else _FOR_THE_REST

    def _usual(self, column: str, cell: str) -> RowStatus | None:
        word = plain(cell)
        if _NOT_GIVEN_FLAG.fullmatch(plain(column)):
            return RowStatus.NOT_GIVEN if truth(cell) else None
        if plain(column) == "resultstatus" and word in _RESULT_STATUSES:
            return _RESULT_STATUSES[word]
        if _NOT_GIVEN.fullmatch(word):
            return RowStatus.NOT_GIVEN
        if _GIVEN.fullmatch(word):
            return RowStatus.VALID
        status = self._own_words.get(word) or super()._usual(column, cell)
        return None if status is RowStatus.ADMITTING else status  # that is about a claim's diagnosis

    def _holds_only_statuses(self, column: str) -> bool:
        return bool(_STATUS.fullmatch(plain(column))) or super()._holds_only_statuses(column)
