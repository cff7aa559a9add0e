"""What the name of a column or a variable suggests, in text and in containers alike."""

import re
from collections.abc import Mapping

# Both match a name's words, joined.
FREQUENCY = re.compile(r"(?:fft|psd)?freq(?:s|uency|uencies)?(?:axis|vec(?:tor)?)?(?:[kmgt]?hz)?")
SHORT_FREQUENCY = re.compile(r"f+(?:axis|vec)?(?:[kmgt]?hz)?")
PER_HERTZ = re.compile(r"/\W{0,3}(?:sqrt|rt)?\W{0,3}hz", re.IGNORECASE)
_SPECTRUM_WORDS = {"spectrum", "spectra", "psd", "asd", "fft", "pxx", "periodogram"}
_NOT_YET = {"before", "pre", "no", "without", "for", "input"}
_PARTNERS = {"i": "q", "re": "im", "real": "imag|imaginary", "inphase": "quadrature"}
_FIRST_PART = re.compile(r"(?<![a-z])(i|re|real|in.?phase)(?=data|part|sample|[^a-z]|$)")


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower())


def says_spectrum(words: list[str]) -> bool:
    """`before_fft` is still a trace in time."""
    return not _SPECTRUM_WORDS.isdisjoint(words) and _NOT_YET.isdisjoint(words)


def quadrature_of(name: str, others: Mapping[int, str]) -> tuple[int, str] | None:
    """Return which of `others` is the Q to this I, and the name that both share."""
    for match in _FIRST_PART.finditer(name.lower()):
        before, after = name[: match.start()], name[match.end() :]
        word = _PARTNERS[match[1] if len(match[1]) < 5 else "inphase"]
        for c, other in others.items():
            if re.fullmatch(f"(?i){re.escape(before)}(?:{word}){re.escape(after)}", other):
                shared = re.sub(r"(?i)^.?part$", "", before + after).strip(" _-.:()[]")
                return c, shared or f"{name}/{other}"
    return None
