"""Prints a new certificate for 127.0.0.1 as JSON: its chain, its key and the root, all in PEM.

Usage: certificate.py ec|rsa SECONDS, where SECONDS is how long from now it stays valid.
"""

import json
import sys
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from uuid import uuid4

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

Key = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey
Holder = tuple[str, Key]


def issue(subject: Holder, issuer: Holder, seconds: int, is_authority: bool) -> str:
    now = datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder()
        .subject_name(x509.Name.from_rfc4514_string(f"CN={subject[0]}"))
        .issuer_name(x509.Name.from_rfc4514_string(f"CN={issuer[0]}"))
        .public_key(subject[1].public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(seconds=seconds))
        .add_extension(x509.BasicConstraints(is_authority, None), True)
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False
        )
        .sign(issuer[1], SHA256())
    )
    return certificate.public_bytes(Encoding.PEM).decode()


def new_key(kind: str) -> Key:
    if kind == "rsa":
        return rsa.generate_private_key(public_exponent=65537, key_size=2048)
    return ec.generate_private_key(ec.SECP256R1())


def main(kind: str, seconds: int) -> None:
    # A client that trusts several roots tells them apart by name.
    root = (f"root {uuid4()}", new_key("ec"))
    middle, leaf = ("middle", new_key("ec")), ("leaf", new_key(kind))
    # The gateway writes PKCS #8 itself, so this covers the two older forms.
    key = leaf[1].private_bytes(Encoding.PEM, PrivateFormat.TraditionalOpenSSL, NoEncryption())
    chain = issue(leaf, middle, seconds, False) + issue(middle, root, seconds, True)
    print(json.dumps({"cert": chain, "key": key.decode(), "ca": issue(root, root, seconds, True)}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
