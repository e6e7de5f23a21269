"""What every command does around its call: its folder, its cluster, its files and its screen."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import typer

from dne_pypsa.cli import display
from dne_pypsa.cli.flags import (
    Deciding,
    Observing,
    Output,
    Running,
)
from dne_pypsa.cli.inputs import Inputs
from dne_pypsa.cli.rules import merged
from dne_pypsa.errors import (
    InputError,
    require_extra,
)
from dne_pypsa.results.delivery import one_run
from dne_pypsa.results.folder import check_folder, write_folder
from dne_pypsa.simulation.run import checkpoints

_CHECKPOINT = "checkpoint"  # in the folder of --out


@contextmanager
def cluster(running: Observing) -> Iterator[Any]:
    if not (running.workers or running.scheduler):
        yield None
        return
    if running.workers and running.scheduler:
        raise InputError("Give either --workers or --scheduler.")
    require_extra("distributed", "dask")
    from distributed import Client

    local = {
        "n_workers": running.workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
    }
    try:
        client = Client(running.scheduler, timeout=15) if running.scheduler else Client(**local)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the Dask scheduler: {error}") from error
    with client:
        yield client


@contextmanager
def own_folder(output: Output, resume: bool = False) -> Iterator[None]:
    """The run has its folder to itself, from before it reads anything until it has written."""
    out = output.out
    if resume and not out:
        raise InputError("--resume needs the --out folder of the run to continue.")
    if output.verbose:
        logging.disable(logging.NOTSET)
        logging.getLogger().addHandler(logging.NullHandler())  # the toolkits' logs stay unseen
        logging.getLogger("dne_pypsa").addHandler(logging.StreamHandler())
        logging.getLogger("dne_pypsa").setLevel(logging.INFO)
    with one_run(out) if out else nullcontext():
        if out and not resume:
            checkpoints.discard_if_delivered(out / _CHECKPOINT)
        yield


@contextmanager
def inputs_of(flags: Deciding, is_ahead: bool = False, resume: bool = False) -> Iterator[Inputs]:
    with own_folder(flags.output, resume):
        given = flags.security.options()
        zone = given.get("snapshot_zone")
        yield Inputs(flags.data, flags.reading, zone, is_ahead, bool(given.get("envelopes")))


@contextmanager
def interruptible(output: Output) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        is_saved = output.out and (output.out / _CHECKPOINT).exists()
        hint = " Run the same command with --resume to continue." if is_saved else ""
        display.say(f"The run was stopped.{hint}", "Interrupted")
        raise typer.Exit(130) from None


def check_files(inputs: Inputs, output: Output) -> None:
    """Refuses an --out that cannot be used, once all input files are known."""
    for path in inputs.reading.by_file().keys() - {each.resolve() for each in inputs.files}:
        raise InputError(f"--read-as names '{path}', which this command does not read.")
    if output.out:
        check_folder(output.out, inputs.files, output.overwrite)


def options_of(
    flags: Deciding, inputs: Inputs, in_real_time: bool = False, **more: Any
) -> dict[str, Any]:
    check_files(inputs, flags.output)
    given = merged(flags.security.options(), flags.search.options())
    return given | inputs.options(in_real_time) | more


def study(call: Callable[..., Any], flags: Deciding, running: Running, **more: Any) -> None:
    with interruptible(flags.output), inputs_of(flags, resume=running.resume) as inputs:
        result = simulated(call, inputs, flags, running, **more)
    show(result, flags.output)


def simulated(
    call: Callable[..., Any], inputs: Inputs, flags: Deciding, running: Running, **more: Any
) -> Any:
    """Runs it, and writes its folder."""
    output = flags.output
    saved = output.out and output.out / _CHECKPOINT
    history = inputs.history
    observed = inputs.observed(running)
    options = options_of(flags, inputs, **more) | ({"learn": True} if running.learn else {})
    with cluster(running) as client, display.progress_bar() as progress:
        result = call(
            inputs.network,
            history,
            observed,
            snapshots=inputs.snapshots(running),
            blocks=running.blocks,
            client=client,
            checkpoint=saved,
            resume=running.resume,
            progress=progress,
            **options,
        )
    write(result, inputs, output)
    if saved:
        checkpoints.mark_delivered(saved)
    return result


def write(result: Any, inputs: Inputs, output: Output, program: str | None = None) -> None:
    if not output.out:
        return
    title = Path(inputs.data.source).name
    try:
        write_folder(
            output.out, title, inputs.network, inputs.profiles, result, inputs.files, program
        )
    except OSError as error:
        raise InputError(f"Cannot write to '{output.out}': {error.strerror or error}.") from error


def show(result: Any, output: Output) -> None:
    display.show(result, output.as_json)
    if output.out and not output.as_json:
        display.say(f"The results are in {output.out}. Open {output.out / 'report.html'}.")
