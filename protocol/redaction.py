"""Keep tokens out of logs and histories, also when someone types one where a name belongs."""

import re

_START = "eyJhbGciOi"  # `{"alg":` in base64, with which every token begins.
_TOKEN = re.compile(_START + r"[\w-]{0,40}+\.eyJ[\w-]*+(?:\.[\w-]*+)?", re.ASCII)


def holds_token(text: str) -> bool:
    return _TOKEN.search(text) is not None


def redacted(text: str) -> str:
    return _TOKEN.sub("[a token]", text) if _START in text else text
