"""Apache Kafka on loopback, as one broker or three, for tests and benchmarks."""

import os
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from harm_stream.stream.kafka.embedded import child_process, is_listening
from testbed.ports import spare_port

JARS = Path(__file__).parents[1] / ".cache" / "kafka"
_JAVA = [
    "java",
    "-Xmx768m",
    "-XX:+UseSerialGC",
    "-XX:-UsePerfData",
    "-XX:TieredStopAtLevel=1",  # the optimising compiler costs a short-lived broker more than it saves
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
]


def kafka_is_installed():
    return bool(shutil.which("java") and any(JARS.glob("kafka_2.13-4*.jar")))


def wait_for(condition, what, seconds=90):
    """Call `condition` until it returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.05)
    return result


def _new_cluster_id():
    """An id is 16 bytes in base64, whose last character holds only two bits."""
    return os.urandom(11).hex()[:21] + "A"


class Kafka:
    """A broker that runs within a `with` block. `secured` maps each further protocol, such as SSL, to its port."""

    def __init__(self, folder, secured=None, settings=None, cluster_id=None, java_options=()):
        self._java_options = java_options
        self._cluster_id = cluster_id or _new_cluster_id()
        self.folder = Path(folder)
        self.port = spare_port()
        self.address = f"127.0.0.1:{self.port}"
        settings = dict(settings or {})
        controller = settings.pop("controller", None) or f"127.0.0.1:{spare_port()}"
        ports = {"PLAINTEXT": self.port} | (secured or {})
        listeners = ",".join(f"{protocol}://127.0.0.1:{port}" for protocol, port in ports.items())
        protocol_map = ",".join(f"{protocol}:{protocol}" for protocol in ports)
        properties = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": f"CONTROLLER:PLAINTEXT,{protocol_map}",
            "log.dirs": self.folder / "logs",
            "log.index.size.max.bytes": 100_000,
            "log.cleaner.backoff.ms": 500,
            "log.cleaner.dedupe.buffer.size": 16_000_000,
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            "broker.session.timeout.ms": 3000,
            "broker.heartbeat.interval.ms": 500,
        } | settings
        self._config = self.folder / "server.properties"
        self._config.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
        self._running = ExitStack()

    def _command(self, *arguments):
        return [*_JAVA, *self._java_options, "-cp", f"{JARS}{os.sep}*", *map(str, arguments)]

    def __enter__(self):
        self.format()
        self.start()
        return self

    def format(self):
        command = self._command("kafka.tools.StorageTool", "format", "-t", self._cluster_id, "-c", self._config)
        subprocess.run(command, check=True, capture_output=True)

    def __exit__(self, *_):
        self.kill()

    def start(self):
        self.launch()
        self.wait_until_listening()

    def launch(self):
        log = self._running.enter_context((self.folder / "broker.log").open("ab"))
        command = self._command("kafka.Kafka", self._config)
        self._process = self._running.enter_context(child_process(command, stdout=log, stderr=log))

    def wait_until_listening(self):
        wait_for(lambda: is_listening(self.port) or self._process.poll() is not None, "Kafka to start")
        assert self._process.poll() is None, (self.folder / "broker.log").read_text()

    def kill(self):
        self._process.kill()
        self._running.close()

    @contextmanager
    def frozen(self):
        """It takes connections, and answers none."""
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)


@contextmanager
def three_brokers(folder):
    """Give the brokers, whose ids are 1 to 3. Each is a controller too, so any one of them may fail."""
    cluster_id = _new_cluster_id()
    controllers = {node: f"127.0.0.1:{spare_port()}" for node in (1, 2, 3)}
    shared = {
        "controller.quorum.voters": ",".join(f"{node}@{address}" for node, address in controllers.items()),
        "offsets.topic.replication.factor": 3,
        "transaction.state.log.replication.factor": 3,
        "transaction.state.log.min.isr": 2,
        "transaction.state.log.num.partitions": 3,
        "leader.imbalance.check.interval.seconds": 5,
    }
    brokers = []
    for node, controller in controllers.items():
        (own := Path(folder) / f"broker-{node}").mkdir()
        brokers.append(Kafka(own, settings=shared | {"node.id": node, "controller": controller}, cluster_id=cluster_id))
    with ThreadPoolExecutor() as pool:
        list(pool.map(Kafka.format, brokers))
    with ExitStack() as running:
        for broker in brokers:
            broker.launch()
            running.callback(broker.kill)
        for broker in brokers:
            broker.wait_until_listening()
        yield brokers
