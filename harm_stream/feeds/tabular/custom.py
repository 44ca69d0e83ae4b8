"""Tables whose columns a mapping file names."""

import re
from dataclasses import replace

from harm_stream.feeds.containers.table import Rows, Table, has, optional, plain
from harm_stream.feeds.context import Context
from harm_stream.feeds.joining.facts import StatedVisit
from harm_stream.feeds.joining.stage import Stage
from harm_stream.feeds.people import mapped
from harm_stream.feeds.tabular import columns
from harm_stream.feeds.tabular.cells import optional_id
from harm_stream.feeds.tabular.diagnoses.codes import CodeColumn, CodeReader, type_column
from harm_stream.feeds.tabular.diagnoses.dating import with_start_and_discharge
from harm_stream.feeds.tabular.diagnoses.staged import StagedConditions
from harm_stream.feeds.tabular.mapping import (
    CodedSection,
    ConditionsSection,
    DisplaysSection,
    EncountersSection,
    Mapping,
    ObservedSection,
    PatientsSection,
    Section,
    as_list,
    found_in,
)
from harm_stream.feeds.values.dates import with_iso_dates

# A row's cells by their columns' names. None, the name of a column that the mapping leaves out, gives a blank.
_Row = dict[str | None, str]


def read(mapping: Mapping, sections: list[Section], table: Table, context: Context, stage: Stage) -> None:
    """Put each row on the stage, once for each of the sections."""
    table = replace(table, header=mapping.renamed(table.header), is_live=False)  # nothing is given before its end
    others = []
    for section in sections:
        if isinstance(section, ConditionsSection):
            table = replace(table, rows=_after_conditions(mapping, section, table, context, stage))
        elif isinstance(section, EncountersSection):
            table = replace(table, rows=_after_encounters(mapping, section, table, context, stage))
        else:
            others.append(section)

    written = sorted({column for section in others for column in section.columns()})
    dated = sorted({column for section in others for column in _date_columns(section, context) if column})
    rows = table.select(*dated, *written)
    for position in range(len(dated)):
        rows = with_iso_dates(rows, position, context)
    for place, cells in rows:
        row: _Row = dict(zip(written, cells[len(dated) :], strict=True))
        dates: _Row = dict(zip(dated, cells, strict=False))
        row[None] = ""
        for section in others:
            if isinstance(section, PatientsSection):
                mapped.add_patient(section, mapping, mapped.MappedRow(place, row, dates), context, stage)
            elif isinstance(section, ObservedSection):
                mapped.add_period(section, mapped.MappedRow(place, row, dates), context, stage)
            elif row[section.code]:
                system = context.choices.system(row[section.system] or mapping.system)
                stage.notes.set_display(system, row[section.code], row[section.display])


def _date_columns(section: PatientsSection | ObservedSection | DisplaysSection, context: Context) -> list[str | None]:
    return [] if isinstance(section, DisplaysSection) else mapped.date_columns(section, context)


def _after_conditions(
    mapping: Mapping, section: ConditionsSection, table: Table, context: Context, stage: Stage
) -> Rows:
    """Each row, once its conditions are on the stage."""
    has_discharges = section.discharge or columns.discharge_columns(table.header, beside=[])
    if not (section.time or section.offset or mapping.encounters or has_discharges):
        columns.warn_of_unused_dates(table, context)
    code_columns = code_columns_of(section, table.header)
    codes = CodeReader(
        table,
        code_columns,
        context,
        are_listed=len(code_columns) > 1,
        system=section.system,
        otherwise=mapping.system,
        separator=section.separator,
    )
    conditions = StagedConditions(table, section, codes, context, mapping.statuses)
    for place, cells in conditions.with_dates().rows:
        conditions.add(place, cells, stage)
        yield place, cells


def code_columns_of(section: CodedSection, header: list[str]) -> list[CodeColumn]:
    found = []
    for position, setting in enumerate(as_list(section.code)):
        for name in found_in(header, setting):
            if position < len(section.code_systems):
                number = "".join(re.findall(r"\d+", name)[-1:])
                found.append(CodeColumn(name, section.code_systems[position].replace("{n}", number)))
            else:
                found.append(CodeColumn(name, type_column(header, name)))
    return found


def _after_encounters(
    mapping: Mapping, section: EncountersSection, table: Table, context: Context, stage: Stage
) -> Rows:
    """Each row, once its encounter is on the stage."""
    if section.discharge is None:
        times = as_list(mapping.conditions.time or []) if mapping.conditions else []
        discharges = columns.discharge_columns(table.header, beside=times)
    else:
        discharges = [section.discharge]
    starts = [name for name in [section.time] if has(table.header, name)]
    discharges = [name for name in discharges if name and has(table.header, name)]
    id_positions = [
        table.columns.get(plain(name)) if name else None for name in (section.patient_id, section.encounter_id)
    ]
    for place, cells in with_start_and_discharge(table, starts, discharges, context):
        *_, start, discharge = cells
        patient, encounter = ("" if position is None else optional(cells[position]) for position in id_positions)
        patient_id = optional_id(place, "the patient's id", patient)
        encounter_id = optional_id(place, section.encounter_id, encounter) or ""
        if patient_id:
            stage.add(patient_id, StatedVisit(place, encounter_id, start=start or None, end=discharge or None))
        if start and not patient_id:
            stage.notes.set_time(encounter_id, start)
        if discharge and not patient_id:
            stage.notes.set_discharge(encounter_id, discharge)
        yield place, cells
