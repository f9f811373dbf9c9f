"""Text from outside that is to stand in a topic, a file name or a terminal."""

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"  # of a site or a model


def printable(text: str) -> str:
    """Return `text` with a space for each control character, so that it cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
