"""Bringing a new link into step, since an instrument may still owe replies to an earlier one.

Replies come in order, and any stale one may look right, even the identity. So two queries with
different answers are asked in an order that matches no shifted copy of itself. Once a whole round
is answered with nothing between, the link is in step, unless that very round was left unread.
"""

import re

from instruments.connection import Connection
from instruments.errors import LinkError

_IDENTITY = "*IDN?"
_ROUND = (True, True, False, True, False)  # whether it is the identity that is asked for
_MAX_ROUNDS = 8
_REPEATS = 3  # of another model's identity, before it is believed
_MAX_ASKINGS = 12
_NAME = re.compile(r"[*A-Za-z][ -~]{3,}")


def identity_in_step(link: Connection, pattern: str, other_query: str) -> str:
    """Return the identity. Only an instrument that matches `pattern` is asked `other_query`."""
    for _ in range(_MAX_ROUNDS):
        identity, is_clean = "", True
        for asks_identity in _ROUND:
            if asks_identity:
                reply, skipped = _ask_identity(link, pattern)
                if not re.search(pattern, reply, re.IGNORECASE):
                    return reply
                # The rest of a block has no end of its own, and so spoils the line after it.
                is_clean &= not skipped and identity in ("", reply)
                identity = reply
            elif other_query:
                link.write(other_query)
                is_clean &= not link.read_until(identity.__ne__)[1]
        if is_clean:
            return identity
    raise LinkError("its replies stay out of step; make sure that nobody else is using it")


def _ask_identity(link: Connection, pattern: str) -> tuple[str, int]:
    """Return the expected identity or one that is repeated, and how many lines came first."""
    last, repeats, skipped = "", 0, 0
    strange: list[str] = []

    def is_name(line: str) -> bool:
        if re.search(pattern, line, re.IGNORECASE) or (len(line) < 256 and _NAME.fullmatch(line)):
            return True
        strange[:] = [line]
        return False

    for _ in range(_MAX_ASKINGS):
        link.write(_IDENTITY)
        try:
            reply, count = link.read_until(is_name)
        except LinkError as error:
            if not strange:
                raise
            raise LinkError(f"its identity reads {strange[0][:40]!r}, and then {error}") from error
        last, repeats, skipped = reply, repeats * (reply == last) + 1, skipped + count
        if re.search(pattern, reply, re.IGNORECASE) or repeats == _REPEATS:
            return reply, skipped
        skipped += 1
    raise LinkError(f"its identity keeps changing, last to {last[:40]!r}; check the address")
