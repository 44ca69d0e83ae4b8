"""Which of a patient's identifiers is their id. Files, `listen` and CDS Hooks all ask here."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from harm_stream.errors import InputError, UsageError
from harm_stream.records import authorities

_QUALIFIER = "|"  # as in FHIR's search for system|value


class Identifier(NamedTuple):
    value: str
    authority: str  # an HL7 v2 assigning authority or a FHIR system, written as `records.authorities` has it


@dataclass(frozen=True)
class Identity:
    """The operator's setting. With none, an id is the first number in HL7 v2, and the resource's id in FHIR.

    >>> identifiers = [Identifier("9", "SOUTH"), Identifier("5501", "urn:oid:1.2.3")]
    >>> Identity.of(["NORTH,1.2.3"], qualified=False).patient_id(identifiers)
    '5501'
    >>> Identity.of(["NORTH,1.2.3", "SOUTH"], qualified=True).patient_id(identifiers)
    'NORTH|5501'
    >>> Identity.of([], qualified=True).patient_id(identifiers)
    'SOUTH|9'
    """

    named: tuple[str, ...] = ()  # the authorities whose identifiers are taken, the best first
    qualified: bool = False

    @classmethod
    def of(cls, flags: Sequence[str], *, qualified: bool) -> Self:
        """Each flag is one authority's names, with commas between them."""
        named = tuple(authorities.joined(*map(str.strip, flag.split(","))) for flag in flags)
        if "" in named or any(_QUALIFIER in authority for authority in named):
            raise UsageError("--id-authority takes an HL7 assigning authority or a FHIR system, such as NORTH")
        if len(named) > 1 and not qualified:
            raise UsageError(
                "the numbers of several authorities may clash, so pass --qualify-ids too. If they are names for one "
                "authority, give them to one --id-authority, with commas between"
            )
        return cls(named, qualified)

    @property
    def is_set(self) -> bool:
        return bool(self.named or self.qualified)

    @property
    def wanted(self) -> str:
        """In words, the identifier that a patient must have."""
        if not self.named:
            return "identifier with an authority, which --qualify-ids needs"
        return f"identifier from {' or '.join(self.named)}, which --id-authority names"

    def unknown_patient(self) -> InputError:
        return InputError(
            f"this refers to a Patient who has not been read, and the reference has no {self.wanted}. Give the "
            "Patient with it"
        )

    def patient_id(self, identifiers: Sequence[Identifier]) -> str | None:
        return next(iter(self.candidates(identifiers)), None)

    def candidates(self, identifiers: Sequence[Identifier]) -> list[str]:
        """The ids from the best authority that gave any. There is more than one if it gave the patient several."""
        for authority in self.named or [one.authority for one in identifiers]:
            values = [one.value for one in identifiers if authorities.are_one(authority, one.authority)]
            if values:
                prefix = f"{_first_name(authority)}{_QUALIFIER}" if self.qualified else ""
                return [prefix + value for value in dict.fromkeys(values)]
        return []

    def with_other_names(self, authority: str) -> str:
        """The authority, under all the names that the operator gave it too."""
        return authorities.joined(authority, *(one for one in self.named if authorities.are_one(one, authority)))

    def identifier_of(self, patient_id: str) -> Identifier:
        """The inverse of `patient_id`."""
        if not self.qualified:
            return Identifier(patient_id, authorities.joined(*self.named))
        authority, separator, value = patient_id.partition(_QUALIFIER)
        return Identifier(value, self.with_other_names(authority)) if separator else Identifier(patient_id, "")


def _first_name(authority: str) -> str:
    name, _, _ = authority.partition("&")
    return name
