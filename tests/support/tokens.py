"""Keys, tokens and certificates for the tests."""

import datetime
import hashlib
import ipaddress
import time

import jwt
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding


class Signer:
    def __init__(self, issuer):
        self.issuer = issuer
        self.key = rsa.generate_private_key(65537, 2048)
        self.pem = self.key.private_bytes(
            Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        ).decode()
        public = self.key.public_key().public_bytes(
            Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
        )
        self.key_id = hashlib.sha256(public).digest()[:16].hex()

    def token(self, tenant, roles=("ROLE_ADMIN", "ROLE_M2M"), *, key_id=None, **claims):
        now = int(time.time())
        usual = {
            "iss": self.issuer,
            "sub": "ada",
            "caas_org_id": tenant,
            "scopes": roles,
            "iat": now,
            "exp": now + 600,
        }
        kept = {name: value for name, value in (usual | claims).items() if value is not None}
        return jwt.encode(kept, self.key, "RS256", {"kid": key_id or self.key_id})

    def jwk(self):
        return jwt.algorithms.RSAAlgorithm.to_jwk(self.key.public_key(), as_dict=True) | {
            "kid": self.key_id
        }

    def certificate(self):
        """Self-signed, for 127.0.0.1."""
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")])
        now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
        names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
        builder = x509.CertificateBuilder(
            name, name, self.key.public_key(), 1, now - day, now + day
        )
        return (
            builder.add_extension(names, False)
            .sign(self.key, hashes.SHA256())
            .public_bytes(Encoding.PEM)
        )
