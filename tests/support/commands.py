"""Running `sunahead` in the test's own process. A SunaheadError passes through."""

from typer.testing import CliRunner

from sunahead.cli import build_app


def run_command(*arguments, typed=None):
    """Return the result of a command that has `typed` as its standard input."""
    words = list(map(str, arguments))
    return CliRunner().invoke(build_app(words[0]), words, input=typed, catch_exceptions=False)


def sunahead(*arguments):
    """Return the standard output of a command that must succeed."""
    result = run_command(*arguments)
    assert result.exit_code == 0, result.output
    return result.stdout
