"""A broker with its authorizer on."""

import pytest
from confluent_kafka.admin import AclBinding, AclOperation, AclPermissionType, ResourcePatternType, ResourceType

from harm_stream.errors import ExitCode
from testbed.command import condition
from testbed.deployment import Deployment, wait_for_log
from testbed.kafka import Kafka
from testbed.operator import Operator
from tests.stream.test_preflight import refusal, stop


@pytest.fixture(scope="module")
def guarded(kafka, tmp_path_factory):
    settings = {
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "allow.everyone.if.no.acl.found": "true",
    }
    with Kafka(tmp_path_factory.mktemp("guarded"), settings=settings) as broker:
        yield broker


def deny(deployment, kind, name, operation):
    operator = Operator(deployment)
    where = (kind, f"{deployment.prefix}.{name}", ResourcePatternType.PREFIXED, "User:ANONYMOUS", "*")
    bindings = [
        AclBinding(*where, AclOperation.ALL, AclPermissionType.ALLOW),
        AclBinding(*where, operation, AclPermissionType.DENY),
    ]
    for created in operator.admin.create_acls(bindings).values():
        created.result(30)


def test_a_worker_does_without_transactions_and_names_each_permission_that_it_cannot_do_without(
    guarded, tmp_path, snapshot_file
):
    with Deployment(guarded.address, tmp_path, session_timeout=2) as deployment:
        deployment.harm("publish", snapshot_file)
        deny(deployment, ResourceType.TRANSACTIONAL_ID, "workers", AclOperation.WRITE)
        deployment.send([condition("a", "e", "cough")])
        worker = deployment.worker()
        wait_for_log(worker, "Writing without transactions")
        assert "--transactional-id" in worker.log()
        deployment.topic("predictions").wait(1)
        stop(worker)

        deny(deployment, ResourceType.GROUP, "workers", AclOperation.READ)
        cause = refusal(deployment.worker())
        assert "GROUP_AUTHORIZATION_FAILED" in cause
        assert f"--operation Read --group {deployment.prefix}.workers" in cause

        deny(deployment, ResourceType.TOPIC, "rejects", AclOperation.WRITE)
        advice = deployment.harm("doctor", status=ExitCode.BROKER).stdout
        assert f"--operation Write --topic {deployment.prefix}.rejects" in advice
        assert f"--operation Read --group {deployment.prefix}.workers" in advice
