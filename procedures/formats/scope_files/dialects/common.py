"""Words that many makers, and people's own scripts, have in common."""

from procedures.formats.scope_files.dialects.dialect import Dialect

DIALECT = Dialect(
    keys={
        "interval": r"(sampl(e|ing)|time|x)(interval|period|step|inc|increment)|increment|dt"
        r"|deltat|deltax|signalresolution|interval",
        "rate": r"sampl(e|ing)(rate|freq|frequency)|fs",
        "length": r"(record|memory|data)length|(numberof|noof|num|data|sample)?(points|samples)"
        r"|size",
        "segments": r"segments",
        "names": r"source|channel",
        "units": r"(vertical|v|y|yaxis)?units?",
        "time unit": r"(horizontal|h|x|xaxis|time)units?",
    },
    marks={
        "envelope": (r"acq(uire|uisition)?(mode|type)?", r"peak.*|env(elope)?|min.?max"),
        "spectrum": (r"rbw|resolutionbandwidth|(start|stop|cent(er|re))freq(uency)?|span", r".+"),
    },
    columns={
        "envelope": r".*(peak|pk).?detect.*|.*(peak|pk).?det"
        r"|(ch|c|chan|channel|ref|math)[ _]?(\d+|[a-h])[\W_]*env(elope)?\W*",
        "minimum": r"(.*[\W_\d])?v?min(imum)?([\W_].*)?",
        "maximum": r"(.*[\W_\d])?v?max(imum)?([\W_].*)?",
        "line": r"(d|di|dio|bit)[ _]?\d{1,2}",
        "bus": r"(.*[\W_])?logic([\W_\d].*)?|(digital|bus|pod)[ _]?(in(put)?|lines?)?[ _]?\d*",
    },
)
