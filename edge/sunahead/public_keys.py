"""Ed25519 public keys. One is passed around as a line in OpenSSH's form, `ssh-ed25519 AAAA...`."""

from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from sunahead.home import expand_home

MAX_KEY_BYTES = 16_384


def public_line(key: Ed25519PublicKey) -> str:
    return key.public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH).decode()


def parse_public_key(text: str) -> Ed25519PublicKey:
    """Read the OpenSSH or the PEM form. Raises ValueError."""
    if "PRIVATE KEY" in text:
        raise ValueError("this is a private key, which must stay with its owner; give the .pub file")
    if text.count("ssh-ed25519 ") + text.count("-----BEGIN") > 1:
        raise ValueError("this holds several keys; give each on its own")
    load = serialization.load_pem_public_key if "-----BEGIN" in text else serialization.load_ssh_public_key
    try:
        key = load(text.strip().encode())
    except (ValueError, UnsupportedAlgorithm, NotImplementedError):
        key = None
    if not isinstance(key, Ed25519PublicKey):
        raise ValueError("not an Ed25519 public key; `sunahead bundle keygen` makes one")
    return key


def resolve_public_key(line_or_path: str, folder: Path = Path()) -> str:
    """Return the key that a user gave as a line, or as the path of a file. Raises ValueError."""
    text = line_or_path.strip()
    if not text.startswith(("ssh-", "-----BEGIN")):
        try:
            text = read_key_file(folder / expand_home(text))
        except OSError as error:
            raise ValueError(
                f"neither a line starting with ssh-ed25519 nor a readable key file ({error.strerror})"
            ) from None
    return public_line(parse_public_key(text))


def read_key_file(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(MAX_KEY_BYTES)
    # Keys are ASCII, so dropping the rest also undoes a byte-order mark and UTF-16.
    return content.replace(b"\0", b"").decode("ascii", errors="ignore")
