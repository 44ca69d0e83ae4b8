import pytest
import trustme
from cryptography.hazmat.primitives import serialization


@pytest.fixture
def certificates(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    issued = authority.issue_cert("127.0.0.1")
    key = serialization.load_pem_private_key(issued.private_key_pem.bytes(), None).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,  # the only form that Kafka reads
        serialization.NoEncryption(),
    )
    (tmp_path / "cert.pem").write_bytes(key + issued.cert_chain_pems[0].bytes() + authority.cert_pem.bytes())
    return tmp_path / "ca.pem", tmp_path / "cert.pem"
