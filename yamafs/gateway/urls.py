"""Paths and parameters out of a request's URL, decoded exactly or not at all."""

from urllib.parse import parse_qsl, unquote

from aiohttp import web

from protocol import paths
from protocol.errors import Invalid

ANY_PATH = r"{path:(/[\s\S]*)?}"  # A name may hold a line break, which `.` does not match.


def checked_path(path: str) -> str:
    """Doubled and trailing slashes are harmless. With `..`, a proxy's idea of the path would not be ours."""
    if not path.startswith("/") or {".", ".."} & set(path.split("/")):
        raise Invalid(f"{path[:200]}: the path must start with / and have no . or .. part")
    return paths.normalize(path)


def path_below(request: web.Request, prefix: str) -> str:
    try:
        return checked_path(unquote(request.rel_url.raw_path, errors="strict").removeprefix(prefix) or "/")
    except UnicodeError:
        raise Invalid("the path is not percent-encoded UTF-8") from None


class Query:
    """Names have any letter case, the first of a repeated one counts, and an empty one is absent."""

    def __init__(self, request: web.Request) -> None:
        try:
            pairs = parse_qsl(request.rel_url.raw_query_string, errors="strict")
        except UnicodeError:
            raise Invalid("the query is not percent-encoded UTF-8") from None
        self._values = {name.lower(): value for name, value in reversed(pairs)}

    def text(self, name: str) -> str:
        return self._values.get(name, "")

    def flag(self, name: str, default: bool = False) -> bool:
        if (text := self.text(name).lower()) not in ("", "true", "false"):
            raise self.invalid(name, "true or false")
        return text == "true" if text else default

    def number(self, name: str, least: int = 0, most: int = 2**63 - 1) -> int | None:
        if (text := self.text(name)) in ("", "null"):  # As Hadoop spells an absent number.
            return None
        digits = text.removeprefix("-")
        if not (digits.isascii() and digits.isdigit() and len(digits) < 20 and least <= int(text) <= most):
            raise self.invalid(name, f"a whole number from {least} to {most}")
        return int(text)

    def invalid(self, name: str, wanted: str) -> Invalid:
        return Invalid(f"Invalid value for parameter \"{name}\": '{self.text(name)[:80]}' is not {wanted}")
