import pytest

from sunahead.config.secret import Secret
from sunahead.errors import SunaheadError


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["", "\n", "\r\n", "\r\n  \r\n"])
def test_a_password_file_as_any_editor_saves_it(tmp_path, encoding, ending):
    (tmp_path / "password").write_bytes(f"pass wörd {ending}".encode(encoding))
    assert Secret(file=tmp_path / "password").read() == "pass wörd "


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (None, "Cannot read"),
        (b"\n", "is empty"),
        (b"a\nb", "one line"),
        (b"a" * 5000, "one line"),
        (b"\xe9", "UTF-8"),
    ],
    ids=["missing", "empty", "two lines", "long", "code page"],
)
def test_an_unusable_password_file_is_explained(tmp_path, content, reason):
    if content:
        (tmp_path / "password").write_bytes(content)
    with pytest.raises(SunaheadError, match=reason):
        Secret(file=tmp_path / "password").read()


def test_an_unset_variable_is_named():
    with pytest.raises(SunaheadError, match="NO_SUCH_VARIABLE is not set"):
        Secret(env="NO_SUCH_VARIABLE").read()
