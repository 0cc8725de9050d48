"""One tree of exceptions for the library, the service and the client, and users' text in their messages."""


def printable(text: object) -> str:
    """With an escape for each character that a terminal would act on or hide, or that cannot be encoded."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in str(text))


class SchattenError(Exception):
    """The root of every error that Schatten raises on purpose."""


class InvalidInput(SchattenError, ValueError):
    """A spec, an update, a file or a parameter is wrong. Nothing was changed."""


class TooLarge(InvalidInput):
    """The input is past a stated limit."""


class Unanswerable(SchattenError):
    """This sketch, or the chosen method, cannot answer the question."""


class Conflict(SchattenError):
    """Two specs that must be equal differ, or a name is in use."""


class StillRunning(Conflict):
    """An earlier request with the same idempotency key has not finished."""


class NotFound(SchattenError):
    """No matrix has that name."""


class Unauthorized(SchattenError):
    """The bearer token is missing or wrong."""


class Forbidden(SchattenError):
    """The request came from another web origin, or under a name that the service does not have."""


class Unavailable(SchattenError):
    """The service cannot be reached, or cannot take more just now. Try again later."""


class OutOfSpace(Unavailable):
    """The service has no room left, on disk or in its memory budget."""
