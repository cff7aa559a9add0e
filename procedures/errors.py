"""Errors whose message is meant for the user: it names the cause and the cure."""


class InputError(ValueError):
    """A file, a setting or an argument cannot be used. Nothing has been changed."""


class RunError(Exception):
    """A run or an analysis failed."""


class Aborted(Exception):
    """The user stopped a run."""


class NoLock(RunError):
    """No pilot frame could be used. A monitor keeps trying."""
