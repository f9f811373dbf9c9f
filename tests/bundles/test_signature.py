import base64
import json
import shutil
import subprocess

import pytest
from cryptography.hazmat.primitives import serialization

from sunahead.bundles import signature
from sunahead.bundles.bundle import read_bundle
from sunahead.config.updates import UpdateSettings
from sunahead.errors import SunaheadError
from support.bundles import KEY, TRUSTED, members, saved, tiny_bundle
from support.commands import sunahead

PEM = KEY.public_key().public_bytes(
    serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
)


def test_inspect_fits_a_screen_unless_asked_for_all(tmp_path):
    record = {"preset": "\x1b[2J", "steps": [1] * 99, "training_days": ["a day"] * 500}
    bundle = saved(tmp_path, tiny_bundle(training=record), key=None)
    brief, full = (sunahead("bundle", "inspect", bundle, *options) for options in ([], ["--full"]))
    assert "training_days: 500" in brief and "\x1b" not in brief and full.count("a day") == 500
    assert max(len(text.splitlines()) for text in (brief, sunahead("bundle", "inspect"))) < 24


def test_keygen_sign_verify_and_inspect(tmp_path):
    bundle = saved(tmp_path, tiny_bundle(training={"note": "\x1b[2J"}), key=None)
    said = sunahead("bundle", "keygen", tmp_path / "lab")
    key, public = tmp_path / "lab.key", tmp_path / "lab.pub"
    assert public.read_text().strip() in said
    assert key.stat().st_mode & 0o777 == 0o600
    with pytest.raises(SunaheadError, match="is not signed"):
        sunahead("bundle", "verify", bundle, "--key", public)
    sunahead("bundle", "sign", bundle, "--key", key, "--version", 7)
    assert "tiny-7 is intact" in sunahead("bundle", "verify", bundle, "--key", public)
    facts = json.loads(sunahead("bundle", "inspect", bundle, "--json"))
    assert (facts["model"], facts["signed_by"]) == ("tiny-7", signature.fingerprint(public.read_text()))
    assert "\x1b" not in sunahead("bundle", "inspect", bundle, "--full")
    assert not facts["trial"]
    sunahead("bundle", "sign", bundle, "--key", key, "--trial")
    assert "trial: true" in sunahead("bundle", "inspect", bundle)
    for arguments, reason in [
        (("keygen", tmp_path / "lab"), "exists"),
        (("verify", bundle), "Say whom to trust"),
        (("verify", bundle, "--key", TRUSTED[0]), "not trusted"),
        (("verify", bundle, "--key", key), "this is a private key"),
        (("sign", bundle, "--key", public), "not an Ed25519 private key"),
        (("sign", bundle, "--key", key, "--out", key), "would be lost"),
    ]:
        with pytest.raises(SunaheadError, match=reason):
            sunahead("bundle", *arguments)


def test_a_passphrase_encrypts_the_private_key(tmp_path, monkeypatch):
    monkeypatch.setenv(signature.PASSPHRASE_VARIABLE, "open sesame")
    line = signature.write_key_pair(tmp_path / "key", tmp_path / "pub")
    assert signature.public_line(signature.read_private_key(tmp_path / "key").public_key()) == line
    for wrong in ("", "other"):
        monkeypatch.setenv(signature.PASSPHRASE_VARIABLE, wrong)
        with pytest.raises(SunaheadError, match="is encrypted"):
            signature.read_private_key(tmp_path / "key")


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", [f"\r\n{TRUSTED[0]} lab@example\r\n", PEM.decode().replace("\n", "\r\n")])
def test_a_public_key_is_the_same_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "lab.pub").write_bytes(text.encode(encoding))
    settings = UpdateSettings.model_validate(
        {"trusted_keys": ["lab.pub", text]}, context={"folder": tmp_path}
    )
    assert settings.trusted_keys == TRUSTED * 2


def test_a_file_of_several_keys_is_refused_rather_than_read_in_part(tmp_path):
    (tmp_path / "keys").write_text(f"{TRUSTED[0]}\n{TRUSTED[0]}\n")
    with pytest.raises(ValueError, match="several keys"):
        signature.resolve_public_key("keys", tmp_path)


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_openssl_accepts_the_signature_as_the_docs_describe_it(tmp_path):
    path = saved(tmp_path, tiny_bundle())
    files = members(path)
    (tmp_path / "key").write_bytes(PEM)
    (tmp_path / "message").write_bytes(b"sunahead bundle manifest\n" + files["manifest.json"])
    (tmp_path / "signature").write_bytes(base64.b64decode(json.loads(files["signature.json"])["signature"]))
    command = "openssl pkeyutl -verify -pubin -inkey key -rawin -in message -sigfile signature"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    assert read_bundle(path).signer == TRUSTED[0]
