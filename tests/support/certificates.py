"""A throwaway certificate authority for TLS on loopback."""

from datetime import datetime, timedelta, timezone
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


class Authority:
    def __init__(self, folder):
        folder.mkdir(parents=True)
        self._folder, self._key = folder, ec.generate_private_key(ec.SECP256R1())
        self.file = self._sign("authority", self._key, x509.BasicConstraints(ca=True, path_length=None))

    def issue(self, name, address="127.0.0.1"):
        """Return the paths of a certificate and its key."""
        key, key_file = ec.generate_private_key(ec.SECP256R1()), self._folder / f"{name}.key"
        pem = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        key_file.write_bytes(key.private_bytes(*pem))
        return self._sign(
            name, key, x509.SubjectAlternativeName([x509.IPAddress(ip_address(address))])
        ), key_file

    def broker_lines(self, address="127.0.0.1"):
        """Return the lines of mosquitto.conf that turn TLS on."""
        certificate, key = self.issue("broker", address)
        return [f"cafile {self.file}", f"certfile {certificate}", f"keyfile {key}"]

    def _sign(self, name, key, extension):
        now = datetime.now(timezone.utc)
        builder = x509.CertificateBuilder(
            issuer_name=x509.Name.from_rfc4514_string("CN=authority"),
            subject_name=x509.Name.from_rfc4514_string(f"CN={name}"),
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
        )
        builder = builder.not_valid_before(now - timedelta(days=1)).not_valid_after(now + timedelta(days=1))
        certificate = builder.add_extension(extension, critical=False).sign(self._key, hashes.SHA256())
        path = self._folder / f"{name}.pem"
        path.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
        return path
