"""Starting `listen`, and sending to it with clients that are not ours."""

import http.client
import json
import re
from contextlib import closing
from typing import NamedTuple
from urllib.parse import urlsplit

import hl7

from testbed.deployment import request, url_of

FHIR = {"Content-Type": "application/fhir+json"}


class Acknowledgement(NamedTuple):
    code: str
    text: str


class Outcome(NamedTuple):
    status: int
    diagnostics: str


def listening(deployment, *flags, **env):
    """Start `listen`, and return its process, its URL and its MLLP port."""
    process = deployment.start("listen", "listen", "--mllp-port", 0, *flags, env=env)
    url = url_of(process)
    port = int(re.search(r"MLLP is on port (\d+)", process.log())[1])
    return process, url, port


def acknowledged(client, message):
    frame = client.send_message(message)
    answer = hl7.parse(frame.strip(b"\x0b\x1c\r").decode())
    _, code, control_id, *_ = answer.segment("MSA")
    assert str(control_id) == "M1"
    return Acknowledgement(str(code), str(answer))


def post(url, resource, headers=FHIR, **options):
    status, body = request(url, data=json.dumps(resource).encode(), headers=headers, **options)
    outcome = json.loads(body)
    assert outcome["resourceType"] == "OperationOutcome"
    return Outcome(status, outcome["issue"][0]["diagnostics"])


def delete(url, path):
    with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)) as connection:
        connection.request("DELETE", path)
        answer = connection.getresponse()
        return Outcome(answer.status, json.load(answer)["issue"][0]["diagnostics"])
