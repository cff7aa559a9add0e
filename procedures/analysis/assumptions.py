"""What a key rate rests on, and where no proof covers it."""

from procedures.analysis.analysis import Analysis


def why_no_finite_key(analysis: Analysis) -> str | None:
    """Return why no proof covers these data, so that the asymptotic rate is only a projection."""
    if analysis.setup.origin == "import" and (
        analysis.counts.frames > 1 or analysis.locks.is_looped
    ):
        return (
            "the traces repeat one waveform, and an eavesdropper gets every copy of one that is "
            "played more than once"
        )
    if analysis.setup.bench.is_homodyne:
        return (
            "homodyne keeps one basis for a whole frame, and the proof needs a fresh choice of "
            "x or p for every symbol"
        )
    return None


def assumptions(analysis: Analysis) -> tuple[str, ...]:
    setup, bench = analysis.setup, analysis.setup.bench
    found = ["Eavesdropping is collective, and spares the tones, the LO and the calibration."]
    if bench.security.trusted_detector:
        found.append("The detector's loss and noise are out of an eavesdropper's reach.")
    if bench.receiver.kind == "rf-heterodyne":
        found.append(
            "The receiver's image band, on the LO's other side, is vacuum; an eavesdropper who "
            "sends light there can hide her noise."
        )
    if setup.origin == "import" and not why_no_finite_key(analysis):
        found.append("The waveform was played into the channel this one time only.")
    return tuple(found)
