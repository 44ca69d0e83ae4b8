import base64
import json
import socket

import pytest

from harm_stream.errors import ExitCode
from testbed.command import REFERENCE_FILES, by_patient, condition, harm, lines
from testbed.deployment import wait_for_log


@pytest.mark.parametrize("broker", ["embedded_deployment", pytest.param("deployment", marks=pytest.mark.slow)])
def test_an_outside_client_gets_the_predictions_that_predict_gives(broker, request, snapshot_file):
    deployment = request.getfixturevalue(broker)
    events = harm("convert", *REFERENCE_FILES).stdout.splitlines()
    deployment.harm("publish", snapshot_file)
    deployment.produce((json.loads(event)["patient_id"], event) for event in events)
    worker = deployment.worker()
    predictions = deployment.topic("predictions")
    expected = lines(harm("predict", *REFERENCE_FILES, "--snapshot", snapshot_file).stdout)
    assert by_patient(predictions.wait(len(events))) == by_patient(expected)
    for message in predictions.messages:
        assert message.key().decode() == json.loads(message.value())["patient_id"]
    tailed = lines(deployment.harm("tail", "--no-follow", "--patient", "p01").stdout)
    assert tailed == [prediction for prediction in predictions.unique() if prediction["patient_id"] == "p01"]
    worker.terminate()
    assert worker.wait(20) == 0, worker.log()


def test_a_worker_with_no_snapshot_says_so_and_loses_nothing(deployment, snapshot_file):
    worker = deployment.worker()
    deployment.send([condition("a", "e", "cough")])
    wait_for_log(worker, "No snapshot yet")
    published = deployment.harm("publish", snapshot_file).stdout.strip()
    (prediction,) = deployment.topic("predictions").wait(1)
    assert prediction["snapshot"] == published


def test_an_unreadable_message_is_rejected_whole_and_the_stream_goes_on(deployment, snapshot_file):
    deployment.harm("publish", snapshot_file)
    secret = json.dumps(condition("patient-77", "e", "cough", time="Tuesday")).encode()
    bad = [b"\xff\x00", b"{", secret, b"[" * 100_000, b"x" * 900_000, b""]
    good = json.dumps(condition("a", "e", "cough"))
    deployment.produce([("a", value) for value in (*bad, good)])
    worker = deployment.worker()
    assert len(deployment.topic("predictions").wait(1)) == 1
    values = {}
    for reject in deployment.topic("rejects").wait(len(bad) + 1):  # the longest comes in two parts
        assert reject["cause"]
        assert reject["id"] == f"{deployment.prefix}.events:{reject['partition']}:{reject['offset']}"
        piece = reject["value"].encode() if "value" in reject else base64.b64decode(reject["value_base64"])
        values[reject["offset"]] = values.get(reject["offset"], b"") + piece
    assert list(values.values()) == bad
    assert "offset 2" in worker.log()
    assert "patient-77" not in worker.log()
    assert "Tuesday" not in worker.log()


@pytest.mark.parametrize(("command", "listening"), [("send", False), ("worker", False), ("tail", True)])
def test_an_unreachable_broker_is_reported(command, listening, tmp_path):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listening:
            silent.listen()
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        env = {"HARM_PORT": "0", "HARM_DATA_DIR": str(tmp_path)}
        done = harm(command, "--broker", address, status=ExitCode.BROKER, env=env)
    assert len(done.stderr.splitlines()) == 1
    assert f"cannot reach a broker at {address}" in done.stderr
