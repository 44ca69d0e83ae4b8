"""No Docker engine is assumed. The file is validated, and its commands run with its environment."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from testbed.command import REFERENCE_FILES, ROOT
from testbed.deployment import request, wait_for_log
from testbed.kafka import wait_for
from testbed.ports import spare_port
from tests.support.product import unavailable

pytestmark = pytest.mark.slow

COMPOSE = ROOT / "docker-compose.yml"
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]


def test_the_file_is_valid_and_publishes_ports_to_loopback_alone():
    subprocess.run([sys.executable, "-m", "check_jsonschema", "--builtin-schema", "compose-spec", COMPOSE], check=True)
    assert all(port.startswith("127.0.0.1:") for service in SERVICES.values() for port in service.get("ports", []))
    assert all("healthcheck" in service for service in SERVICES.values())


def compose_command():
    if fetched := [path for path in (ROOT / ".cache" / "compose").rglob("docker-compose") if path.is_file()]:
        return fetched[:1]
    if not shutil.which("docker") or subprocess.run(["docker", "compose", "version"], capture_output=True).returncode:
        unavailable("this needs Docker Compose, which `make compose` fetches")
    return ["docker", "compose"]


def test_compose_itself_takes_the_file_and_would_build_one_image():
    command = [*compose_command(), "--file", COMPOSE, "--profile", "dask", "config", "--format", "json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | {"HARM_TOKEN": "t"})
    assert done.stderr == ""
    ours = [service for service in json.loads(done.stdout)["services"].values() if service["image"] == "harm-stream"]
    assert len(ours) == len(SERVICES) - 1
    assert sum("build" in service for service in ours) == 1


def test_its_services_start_and_pass_their_health_checks(deployment, snapshot_file, tmp_path):
    (tmp_path / "token").write_text("secret")

    def start(name):
        service = SERVICES[name]
        # Only the addresses and paths that belong to a container are changed.
        here = {"HARM_BROKER": deployment.address, "HARM_HOST": "127.0.0.1", "HARM_PORT": spare_port()}
        here |= {"HARM_TOKEN_FILE": tmp_path / "token", "HARM_MLLP_PORT": 0, "HARM_SCHEDULER": ""}
        here |= {"HARM_AUDIT": "false", "HARM_WRITE_TOKEN": ""}  # as Compose fills them in
        env = {key: str(here.get(key, value)) for key, value in service["environment"].items()}
        process = deployment.start(name, *service["command"], env=env | {"HARM_DATA_DIR": str(tmp_path / name)})
        path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        check = {"args": service["healthcheck"]["test"][1:], "env": os.environ | deployment.env | env | path}
        wait_for(lambda: subprocess.run(**check, capture_output=True).returncode == 0, f"{name} to be healthy")
        return process, f"http://127.0.0.1:{env.get('HARM_PORT')}"

    _, url = start("worker")
    deployment.harm("publish", snapshot_file)
    deployment.harm("send", *REFERENCE_FILES)
    deployment.topic("predictions").wait(1365)
    assert request(f"{url}/patients/p01/prediction", token="secret")[0] == 200
    assert request(start("listen")[1], data=b"{}")[0] == 401
    refit, _ = start("refit")
    wait_for_log(refit, '"Published snapshot')
    assert refit.poll() is None
