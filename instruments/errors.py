"""What can go wrong with an instrument."""


class InstrumentError(Exception):
    """An instrument refused a command, or cannot do what was asked."""


class LinkError(InstrumentError):
    """A fault that may pass: no reply, a lost connection, a reply that makes no sense."""
