"""Tektronix, whose settings alone tell pairs of rows from plain samples."""

from procedures.formats.scope_files.dialects.dialect import Dialect

DIALECT = Dialect(
    keys={"segments": r"fastframecount"},
    marks={
        "envelope": (r"ptfmt|pointformat|env", r"env.*"),
        # Such a file still calls itself ANALOG.
        "interleaved": (r"iq(centerfrequency|fftlength|rbw|span|windowtype|samplerate)", r".*"),
        "logic": (r"waveformtype", r"digital"),
    },
    prefixes={"interleaved": "IQ_"},
    columns={"line": r"d?ch\d+_d\d{1,2}"},
)
