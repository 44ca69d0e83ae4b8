"""Which keys are taken, from where, and for how long."""

import json
import ssl
import time

import pytest

from harm_stream.errors import ExitCode, UsageError
from harm_stream.serve.security import keys
from harm_stream.serve.security.guard import DeniedError, Guard, Scope
from harm_stream.serve.security.signed import Issuer
from testbed.command import harm
from tests.support.identity_provider import AUDIENCE, ISSUER, IdentityProvider, new_key


@pytest.fixture
def provider():
    with IdentityProvider() as running:
        yield running


def guard_of(source):
    return Guard(issuer=Issuer(ISSUER, AUDIENCE, keys.KeySet("--jwks", str(source), ssl.create_default_context())))


async def status(guard, token):
    try:
        await guard.admit(token, Scope.READ)
    except DeniedError as denial:
        return denial.status
    return 200


async def test_a_file_is_read_again_and_a_withdrawn_key_stops_working(provider, tmp_path):
    file = tmp_path / "keys.json"
    file.write_text(json.dumps(provider.key_set()))
    guard = guard_of(file)
    old = provider.token()
    assert await status(guard, old) == 200
    provider.keys = [new_key("EC", "P-384")]
    file.write_text(json.dumps(provider.key_set()))
    time.sleep(1.1)
    assert [await status(guard, old), await status(guard, provider.token())] == [401, 200]


async def test_keys_outlast_a_short_outage_but_not_a_long_one(monkeypatch):
    with IdentityProvider() as provider:
        guard = guard_of(f"{provider.url}/keys")
    monkeypatch.setattr(keys, "_ADDRESS_SECONDS", 0)
    assert await status(guard, provider.token()) == 200
    monkeypatch.setattr(keys, "_STALE_SECONDS", 0)
    assert await status(guard, provider.token()) == 503


async def test_a_redirect_is_not_followed(provider):
    assert await status(guard_of(f"{provider.url}/moved"), provider.token()) == 503
    assert set(provider.asked) == {"/moved"}


@pytest.mark.filterwarnings("ignore:Key size")
def test_weak_secret_and_encryption_keys_are_not_taken(tmp_path):
    stated = [
        new_key(size=1024).as_dict(private=False),
        new_key().as_dict(private=True),
        new_key("oct", 256).as_dict(),
        new_key().as_dict(private=False, use="enc"),
        {"kty": "RSA"},
    ]
    (tmp_path / "keys.json").write_text(json.dumps({"keys": stated}))
    with pytest.raises(UsageError, match="holds no public key"):
        guard_of(tmp_path / "keys.json")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--jwks keys.json", "go together"),
        ("--jwks absent.json --issuer i --audience a", "absent.json: No such file"),
        ("--jwks ftp://127.0.0.1/keys --issuer i --audience a", "takes an https address"),
        ("--cds-issuer i", "its own --cds-jwks"),
        ("--cors-origin *", "one origin"),
    ],
)
def test_settings_that_cannot_protect_anything_are_refused(flags, cause):
    assert cause in harm("worker", *flags.split(), status=ExitCode.USAGE).stderr
