"""Say what to install when an integration's libraries are missing."""

from collections.abc import Iterator
from contextlib import contextmanager


class MissingExtra(ImportError):
    """Its text is one line for the user."""


@contextmanager
def needs_extra(extra: str, feature: str) -> Iterator[None]:
    """Put around the imports of an extra's libraries."""
    try:
        yield
    except MissingExtra:
        raise
    except ImportError as error:
        raise MissingExtra(
            f"{feature} needs the extra '{extra}' ({error}); "
            f"in the yamafs checkout, run: pip install '.[{extra}]'"
        ) from error
