"""chipserver example: a working configuration and a sample job to start from."""

import shlex
from pathlib import Path

import click

import chipserver

SAMPLE = Path(chipserver.__file__).with_name("sample")
SAMPLE_JOB = "AB1234"
CONFIG_NAME = "chipserver.ini"


def sample_files() -> list[Path]:
    """The sample's files, relative to its folder."""
    data = sorted(path for path in (SAMPLE / "hostdata").rglob("*") if path.is_file())
    return [Path(CONFIG_NAME), *(path.relative_to(SAMPLE) for path in data)]


def write_sample(folder: Path) -> None:
    for name in sample_files():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (folder / name).open("xb") as file:
            file.write((SAMPLE / name).read_bytes())


@click.command("example")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
def command(folder: Path) -> None:
    """Write a working configuration and a sample job into DIR.

    No file is ever overwritten.
    """
    paths = [folder / name for name in sample_files()]
    try:
        for path in paths:
            if path.exists() or path.is_symlink():
                raise click.ClickException(f"{path} already exists, so nothing was written")
        write_sample(folder)
    except OSError as error:
        raise click.ClickException(
            f"cannot write {error.filename or folder}: {error.strerror}"
        ) from None
    for path in paths:
        click.echo(f"wrote {path}")
    config = shlex.quote(str(folder / CONFIG_NAME))
    click.echo(
        "\nNext (one record of the sample job is bad on purpose):\n"
        f"  chipserver check -c {config} --job {SAMPLE_JOB}\n"
        f"  chipserver preview -c {config} XA000001\n"
        f"  chipserver serve -c {config}\n"
        f"  chipserver drive -c {config} --job {SAMPLE_JOB}   # in a second terminal"
    )
