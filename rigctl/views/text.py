"""Makes text safe to show. It imports nothing heavy, because every command loads it."""

import re


def plain(text: str) -> str:
    """A user's text cannot steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", " ", text)
