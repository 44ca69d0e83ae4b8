from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from harm_stream.cli.options import READING, Files, ReadingOptions, or_standard_input
from harm_stream.cli.tables import write_table
from harm_stream.files import show
from harm_stream.terminal import say

_Names = Annotated[tuple[str, ...], Parameter(show_default=False)]


def compare(
    *files: Files,
    trait: str,
    reference: str,
    given: _Names = (),
    adjust: _Names = (),
    out: Path | None = None,
    reading: ReadingOptions = READING,
) -> None:
    """Find the conditions that come more or less often in one group, such as a trial's arm, than in another.

    Example: `harm-stream compare dm.xpt ae.xpt --trait arm --reference Placebo`

    Parameters
    ----------
    trait
        The trait whose levels are the groups. Only one that was assigned at random gives a cause.
    reference
        The level that each of the others is compared with.
    given
        Count only the time after a patient first had this code, or an other event such as `drug:metformin`. A `*` ends
        a prefix. Repeat the flag for others.
    adjust
        Compare patients only with those who are alike in this trait. Repeat the flag for more.
    out
        Write every condition to this file as CSV, or Parquet if its name ends in .parquet. The default is a table of
        the findings, and of the next most probable effects, in the terminal.
    """
    from harm_stream.api import comparing

    sources = or_standard_input(files)
    reading.input_files(sources).check_output(out)
    compared = comparing.compare(
        *sources, trait=trait, reference=reference, given=given, adjust=adjust, verbose=True, **vars(reading)
    )
    if out is None:
        show(repr(compared))
        return
    write_table(compared, comparing.COLUMNS, out)
    say(f"{compared.verdict}\n{compared._method}")
