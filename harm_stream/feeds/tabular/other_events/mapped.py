"""The tables that a mapping's [[other_events]] describe."""

from dataclasses import replace

from harm_stream.feeds.containers.table import Rows, Table, has, plain
from harm_stream.feeds.context import Context
from harm_stream.feeds.joining.facts import Finding
from harm_stream.feeds.joining.stage import Stage
from harm_stream.feeds.tabular import columns
from harm_stream.feeds.tabular.cells import optional_id
from harm_stream.feeds.tabular.custom import code_columns_of
from harm_stream.feeds.tabular.diagnoses.codes import CodeColumn, CodeReader, stated_system
from harm_stream.feeds.tabular.diagnoses.dating import with_start_and_discharge
from harm_stream.feeds.tabular.diagnoses.staged import RecordScope, StagedRows, or_usual
from harm_stream.feeds.tabular.diagnoses.statuses import RowStatus
from harm_stream.feeds.tabular.mapping import Mapping, OtherEventsSection, as_list
from harm_stream.feeds.tabular.other_events import values
from harm_stream.feeds.tabular.other_events.statuses import OtherStatusColumns, other_status_columns
from harm_stream.feeds.values.codings import InputCoding
from harm_stream.records.events import VISIT

_FILED_BY_DAY = ("drug", "measurement")  # a stay may have more of them than an encounter holds
_SODIUM = "NA"  # which elsewhere is a word for a missing value


def rows_once_staged(
    mapping: Mapping, section: OtherEventsSection, table: Table, context: Context, stage: Stage, *, is_shared: bool
) -> Rows:
    """Each row as it was, once its events are on the stage. A table `is_shared` if its rows also give other things."""
    table = replace(table, header=mapping.renamed(table.header), is_live=False)  # nothing is given before its end
    events = _StagedOtherEvents(table, mapping, section, context, is_shared=is_shared)
    for place, cells in events.with_dates():
        events.add(place, cells, stage)
        yield place, cells[: len(table.header)]


class _OtherCodeReader(CodeReader):
    def __init__(self, table: Table, section: OtherEventsSection, context: Context) -> None:
        code_columns = code_columns_of(section, table.header)
        if not section.code_systems:
            code_columns = [CodeColumn(column.name) for column in code_columns]
        is_whole_row = len(code_columns) != 1
        super().__init__(table, code_columns, context, are_listed=is_whole_row, otherwise=section.default_system)
        self._section = section
        self._readers = {name: values.OtherCodeColumn(table, name, context) for name in self.names}

    def is_blank(self, cells: list[str]) -> bool:
        """Where each test has a column, a blank in it says that the test was not done."""
        section = self._section
        if section.default_code:
            return bool(section.value) and not self._cell(cells, section.value)
        return not self._written(cells)

    def read(self, place: str, cells: list[str], time: str | None) -> list[InputCoding]:
        if self._section.default_code:
            return [] if self.is_blank(cells) else [InputCoding(self._section.default_code, self._otherwise)]
        codings = []
        for column, cell in self._written(cells):
            system = self._stated_system(cells, column.type_column or self._section.system) or self._otherwise
            codings.append(self._readers[column.name].read(place, self._section.type, system, cell))
        return list(dict.fromkeys(filter(None, codings)))

    def _written(self, cells: list[str]) -> list[tuple[CodeColumn, str]]:
        return [
            (column, cell)
            for position, column in self._code_columns
            if (cell := cells[position])
            and (self._cell(cells, column.name) or (cell == _SODIUM and self._cell(cells, self._section.value)))
        ]

    def _stated_system(self, cells: list[str], column: str | None) -> str | None:
        cell = self._cell(cells, column)
        return stated_system(self._context.choices, column, cell, is_sure=True) if column and cell else None


class _StagedOtherEvents(StagedRows[OtherEventsSection]):
    def __init__(
        self, table: Table, mapping: Mapping, section: OtherEventsSection, context: Context, *, is_shared: bool
    ) -> None:
        header = table.header
        codes = _OtherCodeReader(table, section, context)
        named = other_status_columns(header) if section.status is None else as_list(section.status)
        named = [name for name in named if not has(codes.names, name)]
        statuses = OtherStatusColumns(section.type, table, named, context, mapping.statuses)
        super().__init__(table, section, codes, context, statuses)
        self._is_shared = is_shared
        self._number = mapping.other_events.index(section)
        self._meanings = mapping.values
        self._times = self._present(section.time)
        self._record = or_usual(section.record_id, header, columns.CLAIM_IDS)
        self._scope = RecordScope.CLAIM
        may_be_reversed = section.type == "drug" and (named or section.days_supply or self._amount)
        if self._record is None and may_be_reversed and self._times and codes.names:
            self._record = self._times[0]  # with no id, a reversal finds its fill by the day and the code
            self._scope = RecordScope.CODE
        if not (section.time or section.discharge or (mapping.encounters and section.encounter_id)):
            columns.warn_of_unused_dates(table, context)

    def with_dates(self) -> Rows:
        """Each row, with its time and then its discharge, or a drug's end."""
        section = self._section
        later = self._present(section.end or section.discharge)
        if section.discharge is None and section.type == "procedure":
            later = columns.discharge_columns(self._table.header, beside=[])
        return with_start_and_discharge(self._table, self._times, later, self._context)

    def _present(self, setting: str | list[str] | None) -> list[str]:
        return [name for name in as_list(setting or []) if name and plain(name) in self._table.columns]

    def _statuses_of(self, cells: list[str]) -> set[RowStatus]:
        is_credited = values.is_credited(self._cell(cells, self._section.days_supply))
        return super()._statuses_of(cells) | ({RowStatus.REVERSAL} if is_credited else set())

    def _count_skipped(self, reason: str, cells: list[str]) -> None:
        """Many claims have no procedure, and nothing is lost by that."""
        if not (self._is_shared and self._codes.is_blank(cells)):
            super()._count_skipped(reason, cells)

    def _claim(self, record: str) -> str:
        """One row may be a line of diagnoses and a line of procedures, and each is corrected by its own kind."""
        return f"{self._section.type} {self._number} {record}"

    def _findings(self, place: str, cells: list[str], *, is_principal: bool) -> list[Finding]:
        section = self._section
        codings = self._codes.read(place, cells, None)
        if not codings:
            return []
        *_, written_time, later = cells
        time = values.surely_known(written_time)
        discharge = None if section.end else values.surely_known(later)
        encounter_id = optional_id(place, "the encounter's id", self._cell(cells, section.encounter_id))
        if section.time and not (time or discharge or encounter_id):
            self._context.skipped[values.UNDATED] += len(codings)
            return []
        if time and section.type in _FILED_BY_DAY:
            encounter_id = None
        result = self._result(place, cells)
        end = values.course_end(time, later if section.end else "", self._cell(cells, section.days_supply))
        display = self._cell(cells, section.display) if len(codings) == 1 else ""
        return [
            Finding(
                place,
                type=section.type,
                code=coding.code,
                system=coding.system,
                display=display or None,
                encounter=encounter_id,
                time=time,
                awaits_discharge=section.type != VISIT or discharge is not None,
                discharge=discharge,
                value=result.value,
                unit=result.unit,
                comparator=result.comparator,
                end=None if discharge else end,
            )
            for coding in codings
        ]

    def _result(self, place: str, cells: list[str]) -> values.StatedResult:
        section = self._section
        if not section.value:
            return values.StatedResult()
        unit = self._meaning("unit", self._cell(cells, section.unit))
        comparator = self._meaning("comparator", self._cell(cells, section.comparator))
        return values.stated_result(place, self._cell(cells, section.value), unit, comparator, self._context)

    def _meaning(self, setting: str, cell: str) -> str:
        return self._meanings.get(setting, {}).get(cell, cell)
