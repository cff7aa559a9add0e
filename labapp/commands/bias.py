"""The command that biases the IQ modulator."""

from labapp.commands.options import BenchFile, Json, Seed, Settings


def bias(
    bench: BenchFile = None, settings: Settings = None, seed: Seed = None, as_json: Json = False
) -> None:
    """Find the modulator's bias points, and measure its carrier and image suppression."""
    from labapp import console
    from labapp.optics_wording import bias_rows, bias_settings
    from procedures.bench.loading import load_bench
    from procedures.bias import BiasRun

    procedure = BiasRun(load_bench(bench, settings or ()), seed)
    console.perform_with_progress(procedure)
    result = procedure.result
    assert result is not None
    if as_json:
        console.print_json(result)
    else:
        console.print_table(bias_rows(result))
        if keys := bias_settings(result):
            console.say("\nThe supply is off again. For the [modulator] table of the bench file:")
            console.say("\n".join(map(" = ".join, keys)))
    if not result.sideband_confirmed:
        console.note(
            "The sideband is not confirmed: that takes an offset LO and light at the detector."
        )
