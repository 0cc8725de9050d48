"""The exceptions of the library, the service and the client, and the escaping of user text in their messages."""

import shlex
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self


def printable(text: object) -> str:
    """Escape each character that a terminal would act on or hide, or that cannot be encoded."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in str(text))


def shown(value: object) -> str:
    """Return a value's repr for a message, escaped and cut to 60 characters."""
    text = ascii(value) if isinstance(value, str) and not value.isprintable() else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


class Suggestion(NamedTuple):
    """Options to suggest for reading an input differently, with the case in which they are right."""

    options: dict[str, str | int | bool]
    reason: str

    def as_parameters(self) -> str:
        return " and ".join(
            f"{name}={str(x).lower() if isinstance(x, bool) else x}" for name, x in self.options.items()
        )

    def as_flags(self) -> str:
        def words(name: str, value: object) -> list[str]:
            flag = name.replace("_", "-")
            return [f"--{'no-' * (not value)}{flag}"] if isinstance(value, bool) else [f"--{flag}", str(value)]

        return " ".join(shlex.join(words(*item)) for item in self.options.items())


def with_suggestions(
    cause: str, suggestions: Sequence[Suggestion], spelled: Callable[[Suggestion], str] = Suggestion.as_parameters
) -> str:
    offers = ", or ".join(printable(f"{spelled(suggestion)} ({suggestion.reason})") for suggestion in suggestions)
    return f"{cause}; try {offers}" if suggestions else cause


class SchattenError(Exception):
    """The root of every error that Schatten raises on purpose."""


class InvalidInput(SchattenError, ValueError):
    """A spec, an update, a file or a parameter is wrong. Nothing was changed."""

    def __init__(self, cause: object = "", *suggestions: Suggestion) -> None:
        super().__init__(with_suggestions(str(cause), suggestions))
        self.cause, self.suggestions = str(cause), suggestions

    def at(self, place: object) -> Self:
        return type(self)(printable(f"{place}: {self.cause}"), *self.suggestions)


class TooLarge(InvalidInput):
    """The input is past a stated limit."""


class InvalidExpression(InvalidInput):
    """A `where` or a `select` is wrong, or is past a limit. No record is at fault, so none is skipped for it."""


class Unanswerable(SchattenError):
    """This sketch, or the chosen method, cannot answer the question."""


class Conflict(SchattenError):
    """Two specs that must be equal differ, or a name is in use."""


class Misplaced(Conflict):
    """A batch did not begin at its source's position."""

    def __init__(self, message: str, position: str = "") -> None:
        super().__init__(message)
        self.position = position


class NotFound(SchattenError):
    """No matrix has that name."""


class Unauthorized(SchattenError):
    """The bearer token is missing or wrong."""


class Forbidden(SchattenError):
    """The token may not do this; or the request came from another web origin, or for an unknown host name."""


class Unavailable(SchattenError):
    """The service cannot be reached, or cannot take more just now. Try again later."""


class OutOfSpace(Unavailable):
    """The service has no room left, on disk or in its memory budget."""


class Interrupted(Unavailable):
    """The leader changed during a request, which may or may not have taken effect."""


class Damaged(SchattenError):
    """A part of the service's store is missing, cannot be read, or is not as it was written."""


class Quarantined(SchattenError):
    """The service has stopped serving one matrix, so that its fault does not hold up the others."""
