"""Text exports of known samples, and a judge of what labapp makes of damaged copies.

A writer takes a path without suffix, volts of shape (channels, samples) and the interval in seconds.
It returns its files, the one with the samples first. Volts are written to a microvolt or better.
"""

import numpy as np

from procedures.errors import InputError
from procedures.formats.scope_files.opening import open_recording


def rows(columns, formats, separator=","):
    line = separator.join(formats) + "\n"
    return "".join(line % row for row in zip(*(c.tolist() for c in columns), strict=True))


def _written(path, suffix, text):
    path = path.with_name(path.name + suffix)
    path.write_text(text)
    return path


def lvm_text(
    volts, dt, x="No", blocks=1, headings=False, marks="\t.", gap=0, digits=".6E", unit="Volts"
):
    """Blocks start `gap` samples after the one before. `marks` are separator and decimal mark."""
    count, size = len(volts), volts.shape[1] // blocks
    cell = "\t\t" if x == "Multi" else "\t"
    names = [f"In{n}" for n in range(count)]
    text = (
        "LabVIEW Measurement\t\nWriter_Version\t2\n"
        f"Separator\t{'Comma' if marks[0] == ',' else 'Tab'}\nDecimal_Separator\t.\n"
        f"Multi_Headings\t{'Yes' if headings else 'No'}\nX_Columns\t{x}\n***End_of_Header***\t\n"
    )
    for block in range(blocks):
        times = (block * (size + gap) + np.arange(size)) * dt
        if headings or not block:
            settings = {
                "Samples": size,
                "Y_Unit_Label": unit,
                "X_Dimension": "Time",
                "X0": f"{times[0]:.16E}",
                "Delta_X": format(dt, digits),
            }
            text += f"\t\nChannels\t{count}\t\n"
            text += "".join(f"{k}\t{f'{v}{cell}' * count}\n" for k, v in settings.items())
            joint = "\tX_Value\t" if x == "Multi" else "\t"
            text += f"***End_of_Header***\t\nX_Value\t{joint.join(names)}\tComment\n"
        own = volts[:, block * size :][:, :size] * (1e3 if unit == "mV" else 1)
        stamp = "%.6f" if digits == ".6f" else "%.9E"
        if x == "No":
            text += rows(own, ["\t%.8f", *["%.8f"] * (count - 1)], "\t")
        elif x == "One":
            text += rows([times, *own], [stamp, *["%.8f"] * count], "\t")
        else:
            text += rows([c for v in own for c in (times, v)], [stamp, "%.8f"] * count, "\t")
    return text.translate(str.maketrans("\t.", marks))


def lvm(path, volts, dt, **options):
    return [_written(path, ".lvm", lvm_text(volts, dt, **options))]


def lvm_blocks(path, volts, dt):
    return lvm(path, volts, dt, x="One", blocks=4, headings=True, marks="\t,", unit="mV")


def rs_pair(path, volts, dt, timed=False, settling=0, segments=1, **changed):
    count, size = len(volts), volts.shape[1] // segments
    stored = np.pad(volts.reshape(count, segments, size), [(0, 0), (0, 0), (settling, settling)])
    times = np.tile((np.arange(size + 2 * settling) - settling) * dt, segments)
    columns = [times] * timed + list(stored.reshape(count, -1))
    slots = range(4)
    settings = {
        "CPgReferenceCurveAttributes:SourceType": "Source",
        "RecordLength": 1000,
        "SignalRecordLength": size,
        "SignalHardwareRecordLength": size + 2 * settling,
        "SignalResolution": dt,
        "LeadingSettlingSamples": settling,
        "NumberOfAcquisitions": segments,
        "MultiChannelExport": "On",
        "MultiChannelExportState": "4:" + ":".join("On" if n < count else "Off" for n in slots),
        "MultiChannelViewUnit": "4:V:V:V:V",
        "MultiChannelSource": "4:" + ":".join(f"Ch{n + 1}Wfm1" for n in slots),
    } | changed
    return [
        _written(path, ".Wfm.csv", rows(columns, ["%.9e"] * len(columns))),
        _written(path, ".csv", "".join(f"{k}:{v}:\n" for k, v in settings.items())),
    ]


def _timed(volts, times, stamp="%.9e", sample="%.8f"):
    return rows([times, *volts], [stamp, *[sample] * len(volts)])


def millivolts(path, volts, dt):
    names = ",".join(f" {n} (Unit: mV)" for n in range(len(volts)))
    header = f"; Sample rate: {1e-6 / dt:.12g} MHz\n{names}\n"
    return [_written(path, ".csv", header + rows(1e3 * volts, ["%.5f"] * len(volts)))]


def falling(path, volts, dt):
    """The rows keep the order of `volts`, under times that fall."""
    names, index = ",".join(f"CH{n + 1}(mV)" for n in range(len(volts))), np.arange(volts.shape[1])
    body = rows([index, -index * dt * 1e3, *1e3 * volts], ["%d", "%.9e", *["%.5f"] * len(volts)])
    return [_written(path, ".csv", f"#,Time(ms),{names}\n{body}")]


def rounded(path, volts, dt):
    """Tektronix's MSO2000: a peak-detect column per channel, and a last digit near one step."""
    count, digit = len(volts), 10 ** np.floor(np.log10(dt))
    times = np.rint((1000.3 + np.arange(volts.shape[1])) * dt / digit) * digit
    names = ",".join(f"CH{n + 1},CH{n + 1} Peak Detect" for n in range(count))
    header = (
        f"Point Format,Y\nSample Interval,{dt}\nRecord Length,{volts.shape[1]}\n"
        f"Vertical Units{',V,' * count}\nTIME,{names}\n"
    )
    return [_written(path, ".csv", header + _timed([c for v in volts for c in (v, v + 1)], times))]


def above_a_spectrum(path, volts, dt):
    count, index = len(volts), np.arange(volts.shape[1])
    header = f"x-axis,{','.join(map(str, range(1, count + 1)))}\nsecond{',Volt' * count}\n"
    spectrum = rows([-1e3 * index[::-1]], ["%.6e,"]) + _timed(volts[:1], 1e3 * index)
    text = f"{header}{_timed(volts, index * dt)}x-axis,F1\nHertz,Volt\n{spectrum}"
    return [_written(path, ".csv", text)]


WRITERS = {
    each.__name__: each
    for each in (lvm, lvm_blocks, rs_pair, millivolts, falling, rounded, above_a_spectrum)
}


def volts_of(recording):
    return np.array([np.concatenate(list(c.stretches())) * c.scale for c in recording.channels])


def damaged_outcome(files, volts, dt, rng):
    """Cut one file or change one byte, read it, and return "refused", "noted", "right" or "WRONG".

    No reader can notice a changed digit, so one sample or a changed setting's own value may differ.
    """
    path = files[rng.integers(len(files))]
    clean = path.read_bytes()
    at, is_cut = int(rng.integers(len(clean))), rng.random() < 0.4
    byte = bytes([rng.choice(list(b'\0\n\t,;:."e-09 #x\xff'))]) * (rng.random() < 0.85)
    path.write_bytes(clean[:at] if is_cut else clean[:at] + byte + clean[at + 1 :])
    try:
        recording = open_recording(files[0])
        found = volts_of(recording)
    except InputError as error:
        return "refused" if "is damaged" not in str(error) else "WRONG"
    finally:
        path.write_bytes(clean)
    line = clean[clean.rfind(b"\n", 0, at) + 1 :].partition(b"\n")[0].lower()
    is_whole = found.shape == volts.shape or (is_cut and len(found) == len(volts))
    if not is_whole or found.shape[1] > volts.shape[1]:
        return "noted" if recording.notes else "WRONG"
    if recording.sample_interval_s not in (None, dt) and not is_cut:
        is_setting = any(word in line for word in (b"delta_x", b"resolution", b"rate", b"time("))
        if not (is_setting or abs(recording.sample_interval_s / dt - 1) < 0.35 / len(volts[0])):
            return "noted" if recording.notes else "WRONG"
    in_volts = [channel.unit == "V" for channel in recording.channels]
    differing = ~np.isclose(found, volts[:, : found.shape[1]], rtol=0, atol=1e-6)[in_volts]
    return "right" if differing.any(axis=0).sum() <= 1 or b"mv" in line else "WRONG"
