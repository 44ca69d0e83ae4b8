"""Flags that several commands share, so that each has one name and one meaning."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter
from cyclopts.validators import Number

from harm_stream.model.settings import Estimator, Pairing, Prior, Ranker, Serving, Settings

Count = Annotated[int, Parameter(validator=Number(gte=1))]
Port = Annotated[int, Parameter(validator=Number(gte=0, lte=65_535))]
Seed = Annotated[int, Parameter(validator=Number(gte=0, lt=2**63), help="The same seed gives the same result.")]
Files = Annotated[
    Path,
    Parameter(name="FILE", help="Read in the order given. `-` is standard input."),
]
Out = Annotated[Path | None, Parameter(help="The file to write, in place of standard output.")]


@Parameter(name="*", group="Model")
@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    prior: Prior | None = None
    """`pooled`, the default, shares strength between rules and fits every condition. `paper` is the paper's."""
    pairing: Pairing | None = None
    """Whether a rule's rhs counts anywhere in the encounter or, by default, only after its lhs."""
    repeat_window: Annotated[int | None, Parameter(validator=Number(gte=0, lte=36_500))] = None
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
    seed: Seed | None = None
    """The same seed gives the same result. The default is 0."""

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def settings(self) -> Settings:
        return Settings(**self.given())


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

    def serving(self) -> Serving:
        return Serving(**vars(self))


MODEL, RANKING = ModelOptions(), RankingOptions()
