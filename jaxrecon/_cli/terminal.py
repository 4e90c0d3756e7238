"""Text for the terminal."""

import sys


def plain(text: str) -> str:
    """One line, with any control character from a file or its name made visible."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(text.split()))


def say(text: str) -> None:
    """One line on standard error."""
    print(plain(text), file=sys.stderr)
