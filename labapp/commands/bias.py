"""The command that biases the IQ modulator."""

from labapp.commands.options import BenchFile, Json, Seed, Settings


def bias(
    bench: BenchFile = None, settings: Settings = None, seed: Seed = None, as_json: Json = False
) -> None:
    """Find the modulator's bias points, and measure its carrier and image suppression."""
    from labapp import console
    from procedures.bench.loading import load_bench
    from procedures.bias import BiasRun

    procedure = BiasRun(load_bench(bench, settings or ()), seed)
    console.perform_with_progress(procedure)
    result = procedure.result
    assert result is not None
    found = result.suppression
    if as_json:
        console.print_json(result)
    else:
        rows = [
            ("Carrier suppression", f"at least {found.carrier_suppression_db:.1f} dB"),
            ("Image suppression", f"at least {found.image_suppression_db:.1f} dB, without RF skew"),
            ("Gain of Q over I", f"{found.gain_ratio:.5f} +- {found.gain_ratio_stderr:.5f}"),
            (
                "Phase error",
                f"{found.phase_error_rad:.5f} +- {found.phase_error_rad_stderr:.5f} rad",
            ),
            ("Sideband", "confirmed" if result.sideband_confirmed else "not confirmed"),
        ]
        console.print_table(rows)
        if result.bias_v and result.bias_v_pi:
            console.say("\nThe supply is off again. For the [modulator] table of the bench file:")
            console.say(f"bias_v = {[round(volts, 3) for volts in result.bias_v]}")
            console.say(f"bias_v_pi = {[round(volts, 2) for volts in result.bias_v_pi]}")
    if not result.sideband_confirmed:
        console.note(
            "The sideband is not confirmed: that takes an offset LO and light at the detector."
        )
