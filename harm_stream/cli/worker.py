import logging
import signal
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter
from cyclopts.validators import Number

from harm_stream.cli.options import KAFKA, RANKING, KafkaOptions, RankingOptions


def worker(
    *,
    data_dir: Annotated[Path, Parameter(env_var="HARM_DATA_DIR")] = Path("harm-data"),
    session_timeout: Annotated[float, Parameter(env_var="HARM_SESSION_TIMEOUT", validator=Number(gte=1))] = 10,
    ranking: RankingOptions = RANKING,
    kafka: KafkaOptions = KAFKA,
) -> None:
    """Run a Faust worker: events in, predictions out. Start more to share the load.

    Example: `harm-stream worker --broker 127.0.0.1:9092`

    Parameters
    ----------
    data_dir
        Where this worker keeps its copy of the patient table.
    session_timeout
        Seconds of silence after which Kafka gives this worker's patients to the others.
    """
    import asyncio

    from harm_stream.stream.worker import Worker, WorkerSettings

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    cluster, settings = kafka.cluster(), WorkerSettings(data_dir, ranking.serving(), session_timeout)

    async def run() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        await Worker(cluster, await cluster.prepare(), settings).run(stop)

    asyncio.run(run())
