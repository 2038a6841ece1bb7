"""The errors that users see. A message names the thing, the cause and the fix."""


class TrunklineError(Exception):
    """An operation or a check failed. The command exits with status 1."""


class InputError(TrunklineError):
    """A file, an argument or a request is wrong. The command exits with status 2."""
