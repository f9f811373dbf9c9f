"""Passwords, which the site file points to and never holds."""

import os
import re
from typing import Any
from urllib.parse import quote

from pydantic import model_validator

from sunahead.config.section import Section, SitePath
from sunahead.errors import SunaheadError

MAX_SECRET_BYTES = 4096
_read_so_far: set[str] = set()


class Secret(Section):
    """Where a password is kept. Give one of the two keys."""

    file: SitePath | None = None
    """A text file whose only line is the password."""
    env: str | None = None
    """The name of an environment variable that holds the password."""

    @model_validator(mode="before")
    @classmethod
    def _not_the_password_itself(cls, given: Any) -> Any:
        if not isinstance(given, dict | cls):
            raise ValueError("a password does not belong in the site file; write {file: PATH} or {env: NAME}")
        return given

    @model_validator(mode="after")
    def _one_source(self) -> "Secret":
        if (self.file is None) == (self.env is None):
            raise ValueError("give either file or env")
        return self

    def read(self) -> str:
        """Return the password. From now on `redact` hides it."""
        if self.env is None:
            value, source = self._read_file(), f"The password file {self.file} is empty"
        else:
            value, source = os.environ.get(self.env, ""), f"The environment variable {self.env} is not set"
        if not value:
            raise SunaheadError(f"{source}. Put the password in it.")
        _read_so_far.update({value, quote(value, safe=""), repr(value)[1:-1]})  # as in a URL or an exception
        return value

    def _read_file(self) -> str:
        assert self.file is not None
        try:
            with self.file.open("rb") as stream:
                content = stream.read(MAX_SECRET_BYTES + 1)
            text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        except OSError as error:
            raise SunaheadError(
                f"Cannot read the password file {self.file}: {error.strerror}. Check its path and owner."
            ) from None
        except UnicodeError:
            raise SunaheadError(f"The password file {self.file} is not UTF-8. Save it as UTF-8.") from None
        lines = [line for line in re.split("[\r\n]", text) if line.strip()]  # a password's own spaces count
        if len(content) > MAX_SECRET_BYTES or len(lines) > 1:
            raise SunaheadError(f"The password file {self.file} must hold one line: the password.")
        return "".join(lines)


def redact(text: str) -> str:
    """Return `text` without any password that this process has read."""
    for value in sorted(_read_so_far, key=len, reverse=True):
        text = text.replace(value, "***")
    return text
