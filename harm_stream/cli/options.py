"""Flags that several commands share, so that each has one name and one meaning."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter
from cyclopts.validators import Number

from harm_stream.api import keywords
from harm_stream.api.keywords import LONGEST_REPEAT_WINDOW, SEED_LIMIT
from harm_stream.files import STANDARD_STREAM
from harm_stream.model.settings import Estimator, Pairing, Prior, Ranker, Serving, Settings

if TYPE_CHECKING:
    from harm_stream.feeds.context import Choices
    from harm_stream.feeds.feed import Feed
    from harm_stream.feeds.identity import Identity
    from harm_stream.feeds.inputs import InputFiles

Count = Annotated[int, Parameter(validator=Number(gte=1))]
Port = Annotated[int, Parameter(validator=Number(gte=0, lte=65_535))]
Seed = Annotated[int, Parameter(validator=Number(gte=0, lt=SEED_LIMIT), help="The same seed gives the same result.")]
Files = Annotated[
    Path,
    Parameter(
        name="FILE", help="Files or folders in any supported format, read in the order given. `-` is standard input."
    ),
]
SnapshotFile = Annotated[Path, Parameter(help="The file that `fit` wrote.")]
Scheduler = Annotated[
    str | None,
    Parameter(env_var="HARM_SCHEDULER", help="Fit on the running Dask cluster whose scheduler has this address."),
]
FollowUp = Annotated[
    bool,
    Parameter(
        negative="--no-follow-up",
        help="Also take observed periods, deaths and the day of each age from HL7, FHIR, OMOP, SDTM and MEDS.",
    ),
]
MinPatients = Annotated[Count, Parameter(help="Hide rules and groups of fewer patients than this.")]
Out = Annotated[Path | None, Parameter(help="The file to write, in place of standard output.")]


@Parameter(name="*", group="Model")
@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    prior: Prior | None = None
    """`pooled`, the default, shares strength between rules and fits every condition. `paper` is the paper's."""
    pairing: Pairing | None = None
    """Whether a rule's rhs counts anywhere in the encounter or, by default, only after its lhs."""
    repeat_window: Annotated[int | None, Parameter(validator=Number(gte=0, lte=LONGEST_REPEAT_WINDOW))] = None
    """Count a condition once if it is reported again within this many days. The paper uses 30."""
    max_lhs: Literal[1, 2] | None = None
    """The most conditions on a rule's left. 2 adds the commonest pairs."""
    traits: Annotated[tuple[str, ...] | None, Parameter(name="--trait", negative="--no-traits")] = None
    """A trait to use. Repeat the flag for more. The default is all."""
    continuous: tuple[str, ...] | None = None
    """A trait to standardise as a number, not split into levels. Repeat the flag for more."""
    max_conditions: Count | None = None
    """Fit only this many of the most common conditions. The default is all, or 100 with the paper's prior."""
    blend: Annotated[bool | None, Parameter(negative="--no-blend")] = None
    """Whether to train the blend ranker. The default is to, except with the paper's prior."""
    risk: Annotated[bool | None, Parameter(negative="--no-risk")] = None
    """Whether to fit risk by a date. The default is to, where the input has `observed` events."""
    seed: Seed | None = None
    """The same seed gives the same result. The default is 0."""
    outcomes: Path | None = None
    """A TOML file of named outcomes, for worklists and alerts. The snapshot stores them."""

    def given(self) -> dict[str, Any]:
        """The flags that were given, by the names that `Settings` and the Python API have for them."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def changes(self) -> dict[str, Any]:
        """The same as `Settings` holds them, with the file of outcomes loaded."""
        loaded = {"outcomes": keywords.outcomes("--outcomes", self.outcomes)} if self.outcomes else {}
        return self.given() | loaded

    def settings(self) -> Settings:
        return Settings(**self.changes())


@Parameter(name="*", group="Ranking")
@dataclass(frozen=True, kw_only=True)
class RankingOptions:
    ranker: Annotated[Ranker | None, Parameter(env_var="HARM_RANKER")] = None
    """`blend`, the default if the snapshot has one, pools all the evidence. `paper` takes the best rule."""
    estimate: Annotated[Estimator | None, Parameter(env_var="HARM_ESTIMATE")] = None
    """Rank by `paper`, with this point of each rule's posterior. It uses the mean otherwise."""
    first_time: Annotated[bool, Parameter(env_var="HARM_FIRST_TIME")] = False
    """List only conditions that the patient has not had."""
    top: Annotated[Count, Parameter(env_var="HARM_TOP")] = 3
    """How many conditions each list holds."""
    risk_days: Annotated[Count | None, Parameter(env_var="HARM_RISK_DAYS")] = None
    """Add to each prediction the highest risks in this many days after its event."""

    def serving(self) -> Serving:
        return Serving(**vars(self))


def _by_semicolons(_: object, text: str) -> list[str]:
    """An authority's name may hold spaces."""
    return text.split(";")


@Parameter(name="*", group="Reading")
@dataclass(frozen=True, kw_only=True)
class IdentityOptions:
    id_authority: Annotated[
        tuple[str, ...], Parameter(env_var="HARM_ID_AUTHORITY", env_var_split=_by_semicolons, show_default=False)
    ] = ()
    """Take a patient's id from this HL7 assigning authority or FHIR system. Put commas between one's names."""
    qualify_ids: Annotated[bool, Parameter(env_var="HARM_QUALIFY_IDS")] = False
    """Put its authority before each id, as in NORTH|5501. The flag above may then be repeated, with the best first."""

    def identity(self) -> "Identity":
        from harm_stream.feeds.identity import Identity

        return Identity.of(self.id_authority, qualified=self.qualify_ids)


@Parameter(name="*", group="Reading")
@dataclass(frozen=True, kw_only=True)
class NamingOptions:
    names: Annotated[tuple[Path, ...], Parameter(env_var="HARM_NAMES", show_default=False)] = ()
    """A table with the columns code and name, or `icd` for ICD's own titles. Repeat the flag for more."""
    bare_codes: Annotated[str | None, Parameter(env_var="HARM_BARE_CODES")] = None
    """ICD-9-CM or ICD-10-CM: the system of codes that have none, by which they are named, grouped and matched."""
    code_map: Annotated[Path | None, Parameter(env_var="HARM_CODE_MAP")] = None
    """A table with the columns code and group, which merges similar conditions. `ccs` and `ccsr` are built in."""

    def loaded(self) -> "Choices":
        from harm_stream.feeds.loading import load_choices

        return load_choices(names=self.names, bare_codes=self.bare_codes, code_map=self.code_map)


@Parameter(name="*", group="Reading")
@dataclass(frozen=True, kw_only=True)
class ReadingOptions(IdentityOptions, NamingOptions):
    mapping: Annotated[Path | None, Parameter(env_var="HARM_MAPPING")] = None
    """A TOML file that names your own columns and code systems."""
    other_diagnoses: Annotated[Literal["fallback", "always", "never"], Parameter(env_var="HARM_OTHER_DIAGNOSES")] = (
        "fallback"
    )
    """When to take those in claims, reasons and contained resources. `fallback` is for patients with no Condition."""
    prefer_system: Annotated[tuple[str, ...], Parameter(env_var="HARM_PREFER_SYSTEM", show_default=False)] = ()
    """The code system to take when a condition has several codings. Repeat the flag for the next best."""
    encoding: Annotated[str | None, Parameter(env_var="HARM_ENCODING")] = None
    """Of text that is not UTF-8 and does not say what it is, such as cp1252."""
    date_order: Literal["dmy", "mdy"] | None = None
    """How to read a date such as 03/04/2021 in a table."""
    test_data: Annotated[bool, Parameter(env_var="HARM_TEST_DATA")] = False
    """Also take HL7 messages that MSH-11 marks as training or debugging, and FHIR that is labelled HTEST."""
    other_events: Annotated[bool, Parameter(env_var="HARM_OTHER_EVENTS")] = False
    """Also take visits, drugs, measurements and procedures from standard formats. Native ones are always read."""

    def choices(self, follow_up: bool = True) -> "Choices":
        from harm_stream.feeds.loading import load_choices

        return replace(load_choices(**vars(self)), follow_up=follow_up)

    def input_files(self, files: Sequence[Path]) -> "InputFiles":
        """For a command that opens its feed later. A mapping or a table may be a pipe, which is read only once."""
        from harm_stream.feeds.inputs import InputFiles
        from harm_stream.feeds.loading import load_choices

        mapping = self.mapping if self.mapping and self.mapping.is_file() else None
        return InputFiles([*files, self.code_map, *self.names], load_choices(mapping=mapping, encoding=self.encoding))

    def feed(self, files: Sequence[Path], follow_up: bool = True, *, keeps_codes: bool = False) -> "Feed":
        from harm_stream.feeds.feed import Feed

        choices = replace(self.choices(follow_up), keeps_codes=keeps_codes)
        return Feed(or_standard_input(files), choices)


def or_standard_input(files: Sequence[Path]) -> Sequence[Path]:
    """A command that is given no files reads standard input."""
    return files or [STANDARD_STREAM]


# What each group holds when none of its flags is given.
IDENTITY = IdentityOptions()
MODEL = ModelOptions()
NAMING = NamingOptions()
RANKING = RankingOptions()
READING = ReadingOptions()
