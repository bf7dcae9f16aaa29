"""`make soak`: products through the real daemon and every simulator, with random faults."""

import shutil
import sys
import tempfile
import time
from pathlib import Path

import click

from tests.soak.inside import SABOTAGES
from tests.soak.run import Plan, soak
from tests.soak.summary import summary
from tests.support.loop import Loop

PROGRESS_SECONDS = 30


@click.command(context_settings={"show_default": True, "help_option_names": ["-h", "--help"]})
@click.option("--products", type=click.IntRange(100, 10_000_000), default=Plan.products)
@click.option("--seed", type=int, default=Plan.seed, help="Decides the data and the faults.")
@click.option(
    "--fault-rate",
    type=click.FloatRange(0, 1),
    default=Plan.fault_rate,
    help="The part of the products that are dealt a fault on their first pass.",
)
@click.option("--kills", type=click.IntRange(0), default=Plan.kills, help="SIGKILLs of the daemon.")
@click.option(
    "--grace",
    type=click.FloatRange(0),
    default=Plan.grace,
    help="Seconds by which an answer may seem late; raise it on a busy machine.",
)
@click.option(
    "--sabotage",
    type=click.Choice(list(SABOTAGES)),
    multiple=True,
    help="Put a bug into the daemon, to see the oracle fail.",
)
@click.option(
    "--folder",
    type=click.Path(path_type=Path),
    help="A new folder to keep the logs and the journal in. Without it they stay after a failure.",
)
def main(folder, **options):
    """Soak the daemon in faults, and exit with 1 if the oracle finds a violation."""
    keep = folder is not None
    if keep and folder.exists():
        raise click.BadParameter(f"{folder} exists already", param_hint="--folder")
    folder = folder.absolute() if keep else Path(tempfile.mkdtemp(prefix="chipserver-soak-"))
    folder.mkdir(parents=True, exist_ok=True)
    plan, loop = Plan(**options), Loop()
    due = time.monotonic() + PROGRESS_SECONDS

    def show_progress(floor):
        nonlocal due
        if time.monotonic() > due:
            due += PROGRESS_SECONDS
            violations = loop.call(floor.oracle.violations.total)
            click.echo(f"{floor.made:,} products, {violations:,} violations", err=True)

    click.echo(f"The logs and the journal are in {folder}", err=True)
    try:
        result = soak(loop, folder, plan, show_progress)
    finally:
        loop.stop()
    click.echo(summary(result))
    if result.floor.oracle.violations:
        sys.exit(1)
    if not keep:
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()
