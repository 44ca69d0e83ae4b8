"""Flags that several commands share, so that each has one name and one meaning."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter
from cyclopts.validators import Number

from harm_stream.model.settings import Pairing, Prior, Ranker, Serving, Settings

if TYPE_CHECKING:
    from harm_stream.stream.cluster import Cluster

Count = Annotated[int, Parameter(validator=Number(gte=1))]
Port = Annotated[int, Parameter(validator=Number(gte=0, lte=65_535))]
Seed = Annotated[int, Parameter(validator=Number(gte=0, lt=2**63), help="The same seed gives the same result.")]
Files = Annotated[
    Path,
    Parameter(name="FILE", help="Read in the order given. `-` is standard input."),
]
Out = Annotated[Path | None, Parameter(help="The file to write, in place of standard output.")]


@Parameter(name="*", group="Kafka")
@dataclass(frozen=True, kw_only=True)
class KafkaOptions:
    broker: Annotated[str, Parameter(env_var="HARM_BROKER")] = "127.0.0.1:9092"
    """HOST:PORT, or several separated by commas."""
    prefix: Annotated[str, Parameter(env_var="HARM_PREFIX")] = "harm"
    """What the names of the topics start with."""
    partitions: Annotated[Count, Parameter(env_var="HARM_PARTITIONS")] = 8
    """For topics that are created now. It caps the number of workers, and cannot change later."""
    replicas: Annotated[Count | None, Parameter(env_var="HARM_REPLICAS")] = None
    """For topics that are created now. The default is three, or every broker if there are fewer."""

    def cluster(self) -> "Cluster":
        from harm_stream.stream.cluster import Cluster

        return Cluster(self.broker, self.prefix, self.partitions, self.replicas)


@Parameter(name="*", group="Model")
@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    prior: Prior = "pooled"
    """`pooled` shares strength between rules, and fits every condition. `paper` is the paper's."""
    pairing: Pairing = "ordered"
    """Whether a rule's rhs counts anywhere in the encounter, or only after its lhs."""
    repeat_window: Annotated[int, Parameter(validator=Number(gte=0, lte=36_500))] = 0
    """Count a condition once if it is reported again within this many days. The paper uses 30."""
    continuous: Annotated[tuple[str, ...], Parameter(consume_multiple=False)] = ()
    """A trait to standardise as a number, not split into levels. Repeat the flag for more."""
    max_conditions: Count | None = None
    """Fit only this many of the most common conditions. The default is all, or 100 with the paper's prior."""
    seed: Seed = 0

    def settings(self) -> Settings:
        return Settings(**vars(self))


@Parameter(name="*", group="Ranking")
@dataclass(frozen=True, kw_only=True)
class RankingOptions:
    ranker: Annotated[Ranker | None, Parameter(env_var="HARM_RANKER")] = None
    """`paper` scores a condition by its best rule."""
    top: Annotated[Count, Parameter(env_var="HARM_TOP")] = 3
    """How many conditions each list holds."""

    def serving(self) -> Serving:
        return Serving(**vars(self))


KAFKA, MODEL, RANKING = KafkaOptions(), ModelOptions(), RankingOptions()
