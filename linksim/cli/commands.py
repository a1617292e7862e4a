"""The commands and their options. Each imports what it needs, so that the help starts at once."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import linksim
from linksim.cli.terminal import print_sentences, print_table, stoppable_progress
from linksim.errors import LinksimError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from linksim.scenario.scenario import Scenario

PRESETS = "highway, highway-5g, paper, street, traffic or train"

Source = Annotated[
    str, Argument(metavar="SCENARIO", help=f"A preset ({PRESETS}), a TOML file or a log.")
]
Log = Annotated[Path, Argument(metavar="LOG", help="The log of a run.")]
Logs = Annotated[Path, Argument(metavar="LOG_OR_DIR", help="A log, or the folder of a study.")]
File = Annotated[Path, Option("-o", "--output", help="The file to write.")]
Folder = Annotated[Path, Option("-o", "--output", help="The folder to write into.")]
Changes = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key, as in control.period_s=20ms. May be repeated.",
    ),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")]
Seeds = Annotated[int, Option(help="Seeds for each point, counting up from the scenario's.")]
Jobs = Annotated[int | None, Option(help="Local processes. By default one for each core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]


def run(
    scenario: Source, output: File, changes: Changes = None, overwrite: Overwrite = False
) -> None:
    """Simulate a scenario and write its HDF5 log."""
    from linksim.logs.writer import check_log_path

    check_log_path(output.expanduser(), overwrite)
    simulation = linksim.Simulation(_scenario_from(scenario, changes))
    with stoppable_progress("frames") as progress:
        log = simulation.run(output, overwrite=overwrite, progress=progress)
    _show(linksim.summary(log), output)


def init(
    preset: Annotated[str, Argument(help=f"{PRESETS}.")],
    file: Annotated[Path | None, Argument(help="By default PRESET.toml.")] = None,
) -> None:
    """Write a commented scenario to start from."""
    from linksim.scenario.storage import preset_text, write_new

    file = file or Path(f"{preset}.toml")
    write_new(file.expanduser(), preset_text(preset))
    print(f"Wrote {file}. Edit it, then: linksim run {file} -o run.h5")


def sweep(
    scenario: Source,
    output: Folder,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=V1,V2",
            help="A key's values, or START:STEP:STOP. KEY1,KEY2=... varies two keys together, and "
            "NAME={a={KEY=V}, b={KEY=V}} compares named sets of keys. May be repeated.",
        ),
    ] = None,
    seeds: Seeds = 1,
    changes: Changes = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    min_bit_errors: Annotated[
        int | None, Option(help="Add seeds to a point until it has this many bit errors.")
    ] = None,
    min_block_errors: Annotated[
        int | None, Option(help="Add seeds to a point until it has this many block errors.")
    ] = None,
    rate_interval_bps_hz: Annotated[
        float | None, Option(help="Add seeds until the mean rate is known to plus or minus this.")
    ] = None,
    max_seeds: Annotated[int, Option(help="The most seeds that a point may grow to.")] = 100,
    overwrite: Overwrite = False,
) -> None:
    """Vary scenario keys over seeds, one log for each run. Start it again to resume."""
    values = _varied_axes(vary)
    with stoppable_progress("runs") as progress:
        runs = linksim.sweep(
            _scenario_from(scenario, changes),
            values,
            output,
            seeds=seeds,
            jobs=jobs,
            scheduler=scheduler,
            min_bit_errors=min_bit_errors,
            rate_interval_bps_hz=rate_interval_bps_hz,
            min_block_errors=min_block_errors,
            max_seeds=max_seeds,
            overwrite=overwrite,
            progress=progress,
        )
    _show(linksim.summary(output.expanduser()), output)
    raise typer.Exit(1 if runs.attrs["failures"] else 0)


def cadence(
    scenario: Source,
    output: Folder,
    seeds: Seeds = 5,
    keep: Annotated[float, Option(help="The share of the best gain to keep.")] = 0.9,
    axis: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=V1,V2",
            help="Values of period_s, speed_m_s, morph_speed_m_s, latency_s, optimizer or snr_db. "
            "NAME= leaves that axis out. May be repeated.",
        ),
    ] = None,
    changes: Changes = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    max_seeds: Annotated[
        int | None,
        Option(help="The most seeds for a verdict in doubt. By default 10, or 7 if coded."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Find whether morphing or sliding beats rigid arrays, and how often to re-optimise."""
    with stoppable_progress("runs") as progress:
        study = linksim.cadence(
            _scenario_from(scenario, changes),
            output,
            seeds=seeds,
            max_seeds=max_seeds,
            overwrite=overwrite,
            keep=keep,
            axes=_listed_values(axis, "--axis"),
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
        )
    _show(study, output / "report.html")
    raise typer.Exit(1 if study["failures"] else 0)


def paper(
    output: Folder,
    draws: Annotated[int, Option(help="Random channels for each point.")] = 600,
    seed: Annotated[int, Option(help="The seed of those channels.")] = 0,
    jobs: Jobs = None,
    overwrite: Overwrite = False,
) -> None:
    """Reproduce the experiments of the paper, as numbers and figures."""
    with stoppable_progress("experiments") as progress:
        results = linksim.paper(
            output, draws=draws, seed=seed, jobs=jobs, overwrite=overwrite, progress=progress
        )
    gains = results["gains"].query("waveform == 'ofdm' and size == 16 and snr_db == 10")
    print("Gain in rate over rigid at 10 dB and N = 16, with 95% intervals:")
    _print_columns(gains, "azimuths paths surface gain_bps_hz gain_db gain_db_low gain_db_high")
    print("\nWhat a coded, adaptive link delivers at 10 dB and N = 64, on the paper's azimuths.")
    print("surviving_share is the gain in goodput over the gain in rate:")
    goodput = results["goodput"].query("snr_db == 10")
    _print_columns(goodput, "paths surface rate_bps_hz goodput_bps_hz surviving_share")
    print(f"Wrote {output}.")


def _print_columns(table: "pd.DataFrame", names: str) -> None:
    print(table[names.split()].to_string(index=False, float_format="{:.2f}".format, na_rep=""))


def summary(
    logs: Annotated[
        list[Path],
        Argument(metavar="LOG_OR_DIR...", help="A log, logs to compare, or the folder of a study."),
    ],
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    outage_bps_hz: Annotated[
        float | None, Option(help="The rate below which a frame is in outage.")
    ] = None,
) -> None:
    """Print the metrics of a log or a study, or compare several logs."""
    paths = {str(path): path.expanduser() for path in logs}
    results = {
        name: linksim.summary(path, outage_bps_hz=outage_bps_hz) for name, path in paths.items()
    }
    if as_json:
        print(json.dumps(results if len(logs) > 1 else results[str(logs[0])], indent=1))
    elif len(paths) > 1 and not any("points" in own for own in results.values()):
        _compare({name: linksim.load(path) for name, path in paths.items()}, results)
    else:
        for index, (name, own) in enumerate(results.items()):
            if len(paths) > 1:
                print(f"\n{name}" if index else name)
            _show(own)


def report(
    logs: Logs,
    output: File,
    frame: Annotated[int | None, Option(help="The frame to show. By default the middle.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the results page of a log or a study: one self-contained HTML file."""
    from linksim import plots

    plots.report(logs, output, frame=frame, overwrite=overwrite)
    print(f"Wrote {output}.")


def plot(log: Log, output: File, overwrite: Overwrite = False) -> None:
    """Draw a run's main results in one figure: .png, .pdf or .svg."""
    from linksim.plots.overview import write_overview

    write_overview(_one_log(log), output, overwrite)
    print(f"Wrote {output}.")


def animate(log: Log, output: File, overwrite: Overwrite = False) -> None:
    """Write a GIF of the scene, the surface and the spectrum."""
    from linksim import plots

    plots.animate(_one_log(log), output, overwrite=overwrite)
    print(f"Wrote {output}.")


def export(
    logs: Logs,
    output: File,
    updates: Annotated[
        bool, Option("--updates", help="Give the CSV a row for each update, not each frame.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a log as .csv or MATLAB .mat, or a study's summary as .csv."""
    from linksim.logs import export

    export.export(logs.expanduser(), output, updates, overwrite)
    print(f"Wrote {output}.")


def tracks(
    file: Annotated[
        Path,
        Argument(help="Tracks as CSV, Parquet, SUMO or GPX, or a scenario that names a data file."),
    ],
    output: Annotated[
        Path | None, Option("-o", "--output", help="The plot. By default NAME.tracks.png, here.")
    ] = None,
    changes: Changes = None,
    overwrite: Overwrite = False,
) -> None:
    """Show what is understood of a file of tracks or of paths, and plot it."""
    from linksim.plots.tracks import describe, draw

    keys = {
        key if key.startswith(("channel.", "max_speed")) else f"channel.tracks.{key}": value
        for key, value in _changed_keys(changes).items()
    }
    if file.suffix.lower() in (".toml", ".h5"):
        scenario = linksim.Scenario.load(file, keys)
    else:
        scenario = linksim.Scenario(channel={"tracks": {"file": file}}).replace(keys)
    lines, table = describe(scenario)
    print(*lines, sep="\n")
    print_table(table)
    plot = output or Path(f"{file.name.partition('.')[0]}.tracks.png")
    draw(scenario, plot, overwrite or output is None)
    print(f"Wrote {plot}.")


def _show(results: dict[str, Any], written: Path | None = None) -> None:
    """Print a summary's table, its notes and, last, its verdict."""
    from linksim.logs import tables

    print_table(tables.table(results))
    print()
    print_sentences(*tables.notes(results))
    if written is not None:
        print(f"Wrote {written}.")
    print_sentences(*tables.status(results).splitlines())


def _one_log(path: Path) -> "xr.Dataset":
    if path.expanduser().is_dir():
        raise LinksimError(
            f"{path} is a folder. Name one log, or draw a study with linksim report."
        )
    return linksim.load(path)


def _compare(logs: dict[str, "xr.Dataset"], results: dict[str, Any]) -> None:
    from linksim.logs import setting, tables

    differences = setting.differences(list(logs.values()))
    most = 12 if len(logs) <= tables.MOST_SIDE_BY_SIDE else 4
    shown = dict(list(differences.items())[:most])
    print_table(tables.comparison(results, shown))
    if others := list(differences)[most:]:
        print_sentences(
            f"They also differ in {', '.join(others[:20])}{'…' if others[20:] else '.'}"
        )
    logs_of: dict[str, list[str]] = {}
    for name, own in results.items():
        unfinished = [] if own["finished"] else [tables.status(own)]
        for note in (*tables.notes(own), *unfinished):
            logs_of.setdefault(note, []).append(name)
    for note, names in logs_of.items():
        print_sentences(note if len(names) == len(logs) else f"{', '.join(names)}: {note}")


def _scenario_from(source: str, changes: list[str] | None) -> "Scenario":
    return linksim.Scenario.load(source, _changed_keys(changes))


def _changed_keys(options: list[str] | None) -> dict[str, Any]:
    """The keys and values that `--set` gave."""
    from linksim.scenario.dotted import parse_value

    return {key: parse_value(text) for key, text in _pairs(options, "--set")}


def _listed_values(options: list[str] | None, flag: str) -> dict[str, list[Any]]:
    """The keys and lists of values that `--vary` or `--axis` gave."""
    from linksim.scenario.dotted import parse_values

    values: dict[str, list[Any]] = {}
    for key, text in _pairs(options, flag):
        if key in values:
            raise LinksimError(f"{flag} names {key} twice. List all its values in one: KEY=V1,V2.")
        try:
            values[key] = parse_values(text)
        except LinksimError as error:
            raise LinksimError(f"{flag} {key}: {error}") from None
    return values


def _varied_axes(options: list[str] | None) -> dict[str, Any]:
    """The axes that `--vary` gave. One table under a name that is no key holds sets of keys."""
    axes: dict[str, Any] = _listed_values(options, "--vary")
    for axis, values in axes.items():
        if not axis.isidentifier() or axis in linksim.Scenario.model_fields or len(values) != 1:
            continue
        if isinstance(values[0], dict):
            axes[axis] = values[0]
        elif str(values[0]).startswith("{"):
            raise LinksimError(
                f"--vary {axis}: write the sets as a TOML table, with words in quotes, as in "
                f"\"{axis}={{a={{snr_db=0}}, b={{waveform.kind='otfs'}}}}\"."
            )
    return axes


def _pairs(options: list[str] | None, flag: str) -> list[tuple[str, str]]:
    parts = [option.partition("=") for option in options or []]
    for key, equals, text in parts:
        if not (equals and key.strip()):
            raise LinksimError(f"{flag} {key}{equals}{text}: write it as KEY=VALUE.")
    return [(key.strip(), text) for key, _, text in parts]


ALL = run, init, sweep, cadence, paper, summary, report, plot, animate, export, tracks
