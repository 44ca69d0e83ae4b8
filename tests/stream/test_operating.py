import json
import re
import ssl
from urllib.parse import quote

import pytest
from prometheus_client.parser import text_string_to_metric_families

from harm_stream import Predictor
from harm_stream.errors import ExitCode
from testbed.command import REFERENCE_FILES, condition, harm, lines
from testbed.deployment import Deployment, request, url_of, wait_for_log
from testbed.kafka import Kafka, wait_for
from testbed.ports import spare_port

TOKEN = "a-secret-token"


def partitions_served(worker):
    """Read from its log the partitions that a worker serves now."""
    announced = re.findall(r"Serving partitions (\[.*\])", worker.log())
    return json.loads(announced[-1]) if announced else []


def replayed_hit_rate(events, snapshot):
    """Work out how often a condition was in the list that its patient had last been given."""
    predictor = Predictor(snapshot)
    last_encounter = {}
    last_prediction = {}
    hits = []
    for event in events:
        patient = event["patient_id"]
        if "code" in event:
            if event["encounter_id"] == last_encounter[patient]:
                offered = last_prediction[patient].this_encounter
            else:
                offered = last_prediction[patient].next_encounter
            hits.append(event["code"] in [entry.code for entry in offered])
        last_encounter[patient] = event.get("encounter_id")
        last_prediction[patient] = predictor.feed(event)
    return sum(hits) / len(hits)


def metric_values(text):
    values = {}
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            values[sample.name] = sample.value
    return values


def test_any_worker_answers_for_any_patient_over_tls_with_the_token(
    kafka, deployment, snapshot, snapshot_file, certificates
):
    authority, certificate = certificates
    (deployment.folder / "token").write_text(TOKEN + "\n")
    leaf, _ = certificate.read_text().rsplit("-----BEGIN CERTIFICATE-----", 1)  # without its authority's
    (deployment.folder / "leaf.pem").write_text(leaf)
    env = {"HARM_TOKEN_FILE": str(deployment.folder / "token"), "HARM_TLS_CERT": str(deployment.folder / "leaf.pem")}
    workers = [deployment.worker("--tls-ca", authority, name=name, env=env) for name in "ab"]
    urls = [url_of(worker) for worker in workers]
    tls = ssl.create_default_context(cafile=authority)
    assert request(f"{urls[0]}/healthz", tls=tls).status == 200
    assert request(f"{urls[0]}/readyz", tls=tls).status == 503

    events = [condition(f"ward 7/{k}?", "e", "cough") for k in range(8)]
    events.append({"type": "merge", "patient_id": "old", "into": events[0]["patient_id"]})
    deployment.harm("publish", snapshot_file)
    deployment.send(events)
    deployment.topic("predictions").wait(len(events))
    wait_for(lambda: all(len(partitions_served(worker)) == 2 for worker in workers), "two partitions each")
    predictor = Predictor(snapshot)
    for event in events:
        predictor.feed(event)
        expected = predictor.predict(event["patient_id"]).to_json().decode()
        quoted_id = quote(event["patient_id"], safe="")
        for url in urls:
            assert request(f"{url}/patients/{quoted_id}/prediction", token=TOKEN, tls=tls) == (200, expected)

    nobody = f"{urls[0]}/patients/nobody/prediction"
    assert request(nobody, tls=tls).status == 401
    assert request(nobody, token="wrong", tls=tls).status == 401
    assert request(nobody, token=TOKEN, tls=tls).status == 404
    for worker in workers:
        assert TOKEN not in worker.log()
        assert "ward" not in worker.log()


def test_without_a_token_patients_are_served_to_loopback_alone(deployment):
    assert "without a token" in deployment.harm("worker", "--host", "0.0.0.0", status=ExitCode.USAGE).stderr
    url = url_of(deployment.worker())
    assert request(f"{url}/patients/a/prediction", headers={"Host": "rebound.example"}).status == 403


def test_metrics_and_json_logs_tell_the_rate_and_hold_no_patient_data(deployment, snapshot, snapshot_file):
    events = lines(harm("convert", *REFERENCE_FILES).stdout)[:600]
    deployment.harm("publish", snapshot_file)
    deployment.send(events)
    deployment.produce([("p01", "not json")])
    worker = deployment.worker("--log-format", "json")
    url = url_of(worker)

    def scrape():
        text = request(f"{url}/metrics").body
        for private in ("p01", "cough"):
            assert private not in text + worker.log()
        found = metric_values(text)
        has_caught_up = found["harm_events_total"] == 601 and found["harm_lag_events"] == 0
        return found if has_caught_up else None

    found = wait_for(scrape, "every event to be counted")
    assert found["harm_predictions_total"] == 600
    assert found["harm_rejects_total"] == 1
    assert found["harm_latency_seconds_count"] == 601
    assert found["harm_snapshot_age_seconds"] > 0
    assert found["harm_hit_rate"] == pytest.approx(replayed_hit_rate(events, snapshot))
    assert request(f"{url}/readyz").status == 200
    assert {json.loads(line)["level"] for line in worker.log().splitlines()} == {"info", "warning"}


def test_an_event_past_a_limit_is_rejected_and_can_be_sent_again_once_there_is_room(deployment, snapshot_file):
    deployment.harm("publish", snapshot_file)
    full = {
        "type": "replace",
        "patient_id": "a",
        "encounter_id": "e",
        "conditions": [{"code": str(k)} for k in range(500)],
    }
    retract = condition("a", "e", "0") | {"type": "retract"}
    deployment.send([full, condition("a", "e", "extra", event_id="again"), retract])
    deployment.worker()
    (reject,) = deployment.topic("rejects").wait(1)
    listed = deployment.harm("rejects", "list").stdout
    assert reject["id"] in listed
    assert "limit of 500 conditions" in listed
    deployment.harm("rejects", "resend", reject["id"])
    assert deployment.topic("predictions").wait(3)[-1]["event_id"] == "again"


def test_a_broker_that_requires_tls_and_sasl(kafka, tmp_path, snapshot_file, certificates):
    authority, certificate = certificates
    password = "a-secret-password"
    (tmp_path / "password").write_text(password)
    ports = {"SASL_SSL": spare_port(), "SSL": spare_port()}
    login = f'org.apache.kafka.common.security.plain.PlainLoginModule required user_harm="{password}";'
    settings = {
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": login,
        "listener.name.ssl.ssl.client.auth": "required",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": certificate,
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": authority,
    }
    trust = {"HARM_KAFKA_CA": str(authority)}
    sign_in = {
        "HARM_BROKER": f"127.0.0.1:{ports['SASL_SSL']}",
        "HARM_SASL_USER": "harm",
        "HARM_SASL_PASSWORD_FILE": str(tmp_path / "password"),
    }
    sasl = sign_in | trust
    wrong_password = sasl | {"HARM_SASL_PASSWORD_FILE": "", "HARM_SASL_PASSWORD": "a-secret-mistake"}
    untrusted = sign_in | {"HARM_KAFKA_TLS": "true"}
    no_client_certificate = {"HARM_BROKER": f"127.0.0.1:{ports['SSL']}"} | trust
    mutual_tls = no_client_certificate | {"HARM_KAFKA_CERT": str(certificate)}

    with Kafka(tmp_path, ports, settings) as broker, Deployment(broker.address, tmp_path) as deployment:
        deployment.harm("publish", snapshot_file, env=sasl)
        worker = deployment.worker(env=sasl)
        deployment.harm("send", stdin=json.dumps(condition("a", "e", "cough")), env=mutual_tls)
        wait_for_log(worker, "Serving partitions")
        (prediction,) = lines(deployment.harm("tail", "--count", 1, env=sasl).stdout)
        assert prediction["patient_id"] == "a"

        reasons = [
            (wrong_password, f"sign this client in: {sign_in['HARM_BROKER']} failed with SASL_AUTHENTICATION_FAILED"),
            (sasl | {"HARM_SASL_MECHANISM": "SCRAM-SHA-256"}, "UNSUPPORTED_SASL_MECHANISM"),
            (untrusted, "certificate verify failed"),
            (no_client_certificate, "cannot reach a broker"),
        ]
        for env, reason in reasons:
            refusal = deployment.harm("snapshots", env=env, status=ExitCode.BROKER)
            assert reason in refusal.stderr
            assert "a-secret" not in refusal.stderr
        assert "a-secret" not in worker.log()
