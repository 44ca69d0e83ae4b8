import pytest

from testbed.deployment import Deployment
from testbed.kafka import three_brokers


@pytest.fixture(scope="package")
def brokers(tmp_path_factory):
    with three_brokers(tmp_path_factory.mktemp("brokers")) as running:
        yield running


@pytest.fixture
def deployment(brokers, tmp_path):
    with Deployment(",".join(broker.address for broker in brokers), tmp_path, session_timeout=3) as deployed:
        yield deployed
