"""Ed25519 private keys, and the signature on a bundle's manifest."""

import base64
import hashlib
import os
from collections.abc import Collection
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from sunahead.bundles.archive import BundleError
from sunahead.bundles.manifest import Record
from sunahead.errors import SunaheadError
from sunahead.public_keys import parse_public_key, public_line, read_key_file
from sunahead.public_keys import resolve_public_key as resolve_public_key

PASSPHRASE_VARIABLE = "SUNAHEAD_KEY_PASSPHRASE"
# Signed along with the manifest, so that nothing else the key has signed can pass for one.
_PURPOSE = b"sunahead bundle manifest\n"


class _Signature(Record):
    key: str
    signature: str  # base64


def sign(manifest: bytes, key: Ed25519PrivateKey) -> bytes:
    """Return the content of `signature.json`."""
    signature = base64.b64encode(key.sign(_PURPOSE + manifest)).decode()
    return _Signature(key=public_line(key.public_key()), signature=signature).model_dump_json().encode()


def signer_of(manifest: bytes, signature_file: bytes) -> str:
    """Return the public key that signed `manifest`. Whether to trust it is for the caller to say."""
    try:
        stated = _Signature.model_validate_json(signature_file)
        key = parse_public_key(stated.key)
        key.verify(base64.b64decode(stated.signature, validate=True), _PURPOSE + manifest)
    except (ValueError, InvalidSignature):
        raise BundleError("was altered after it was signed. Get a fresh copy from its signer.") from None
    return public_line(key)


def check_signer(signer: str | None, trusted_keys: Collection[str]) -> None:
    if signer is None:
        raise BundleError("is not signed. Sign it with `sunahead bundle sign`.")
    if signer not in trusted_keys:
        raise BundleError(
            f"is signed by a key that is not trusted ({fingerprint(signer)}). "
            "Sign it with a trusted key, or add this one to updates.trusted_keys in the site file."
        )


def fingerprint(line: str) -> str:
    """Name a public key as `ssh-keygen -l` does."""
    digest = hashlib.sha256(base64.b64decode(line.removeprefix("ssh-ed25519 "))).digest()
    return "SHA256:" + base64.b64encode(digest).decode().rstrip("=")


def write_key_pair(private_path: Path, public_path: Path) -> str:
    """Make a new pair and return its public line. An existing key is never replaced."""
    for path in (private_path, public_path):
        if path.exists():
            raise SunaheadError(f"{path} exists, and devices may trust it. Choose another name.")
    key, passphrase = Ed25519PrivateKey.generate(), _passphrase()
    pem = key.private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(passphrase) if passphrase else serialization.NoEncryption(),
    )
    private_path.parent.mkdir(parents=True, exist_ok=True)
    with open(private_path, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
        file.write(pem)
    line = public_line(key.public_key())
    public_path.write_text(line + "\n")
    return line


def read_private_key(path: Path) -> Ed25519PrivateKey:
    text = read_key_file(path)
    passphrase = _passphrase() if "ENCRYPTED" in text else None
    try:
        key = serialization.load_pem_private_key(text.strip().encode(), passphrase)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        if "ENCRYPTED" in text:
            raise SunaheadError(
                f"{path} is encrypted. Put its passphrase in {PASSPHRASE_VARIABLE}."
            ) from None
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise SunaheadError(
            f"{path} is not an Ed25519 private key. Give the .key file from `sunahead bundle keygen`."
        )
    return key


def _passphrase() -> bytes | None:
    return os.environ.get(PASSPHRASE_VARIABLE, "").encode() or None
