"""The operations of `chipserver device` on channels and on the parameters in use."""

import contextlib
import os
from pathlib import Path

import click

from readers.errors import DeviceError, DeviceFault, LinkLost, NoAnswer
from readers.fastech.arguments import CHANNEL, changes_argument, channels_argument
from readers.fastech.board import BoardUser
from readers.fastech.channel_file import format_channels, to_texts, with_texts
from readers.fastech.client import Client
from readers.fastech.records import Channel

# A board that answers for every number would otherwise be read up to channel 65535.
SEARCH_UP_TO = 999

group = click.Group()


def _show(channel: Channel) -> str:
    texts = {"channel": str(channel.number), **to_texts(channel.parameters)}
    return "\n".join(f"{name} = {text}" for name, text in texts.items() if text)


async def _save(client: Client, channel: Channel) -> None:
    await client.save_channel(channel)
    if await client.channel(channel.number) != channel:
        raise DeviceFault(f"channel {channel.number} reads back differently from what was saved")


@group.command("channel")
@click.argument("number", type=CHANNEL)
@click.pass_obj
async def show_channel(device: BoardUser, number: int) -> str:
    """Show a stored channel."""
    return _show(await device.client().channel(number))


@group.command("set-channel")
@click.argument("number", type=CHANNEL)
@changes_argument
@click.pass_obj
async def set_channel(device: BoardUser, number: int, changes: dict[str, str]) -> str:
    """Change fields of a stored channel, and read it back."""
    client = device.client()
    stored = await client.channel(number)
    changed = Channel(number, with_texts(stored.parameters, changes, client.layout))
    await _save(client, changed)
    return _show(changed)


@group.command("parameters")
@click.pass_obj
async def show_parameters(device: BoardUser) -> str:
    """Show the parameters in use."""
    return _show(await device.client().parameters())


@group.command("set-parameters")
@changes_argument
@click.pass_obj
async def set_parameters(device: BoardUser, changes: dict[str, str]) -> str:
    """Change fields of the parameters in use, and read them back."""
    client = device.client()
    current = await client.parameters()
    await client.apply(with_texts(current.parameters, changes, client.layout))
    return _show(await client.parameters())


@group.command("apply-channel")
@click.argument("number", type=CHANNEL)
@click.pass_obj
async def apply_channel(device: BoardUser, number: int) -> str:
    """Put a stored channel's parameters into use."""
    client = device.client()
    await client.apply((await client.channel(number)).parameters)
    return f"the parameters of channel {number} are in use"


async def _find_channels(client: Client, first: int) -> tuple[list[Channel], str]:
    """Read on until the board, while it still answers otherwise, will not give a channel."""
    channels: list[Channel] = []
    for number in range(first, max(first, SEARCH_UP_TO) + 1):
        try:
            channels.append(await client.channel(number))
        except (LinkLost, NoAnswer):
            await client.version()
            with contextlib.suppress(LinkLost, NoAnswer):
                channels.append(await client.channel(number))
                continue
            if channels:
                return channels, f"; the board has no channel {number}"
            if number:  # a board may count from 1
                raise DeviceFault(f"the board has no channel {number}") from None
    return channels, "; give --last if the board has more, or fewer"


def _write_file(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise click.ClickException(f"{path} cannot be written: {error.strerror}") from None


@group.command("save-channels")
@click.argument("file", type=click.Path(path_type=Path, dir_okay=False, readable=False))
@click.option("--first", type=CHANNEL, default=0, help="The first channel. Default: 0.")
@click.option("--last", type=CHANNEL, help="The last channel. Default: the board's last.")
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
@click.pass_obj
async def save_channels(
    device: BoardUser, file: Path, first: int, last: int | None, overwrite: bool
) -> str:
    """Save all channels to a CSV file."""
    if file.exists() and not (overwrite and file.is_file()):
        raise click.UsageError(f"{file} exists; name a new file, or add --overwrite")
    if last is not None and last < first:
        raise click.UsageError("--last must not be below --first")
    client = device.client()
    if last is None:
        channels, remark = await _find_channels(client, first)
    else:
        channels, remark = [await client.channel(n) for n in range(first, last + 1)], ""
    _write_file(file.resolve(), format_channels(channels))
    return f"saved channels {channels[0].number} to {channels[-1].number} in {file}{remark}"


@group.command("restore-channels")
@channels_argument
@click.pass_obj
async def restore_channels(device: BoardUser, channels: list[Channel]) -> str:
    """Write a file's channels to the board, and read each back."""
    client = device.client()
    differing: list[Channel] = []
    done = 0
    try:
        for channel in channels:
            stored = await client.channel(channel.number)
            if stored != channel or stored.parameters.spare != channel.parameters.spare:
                differing.append(channel)
        for channel in differing:
            await _save(client, channel)
            done += 1
    except DeviceError as error:
        progress = f"stopped at channel {channel.number}, with {done} restored"
        raise type(error)(f"{progress}; {error}") from None
    return f"restored {done} of {len(channels)} channels; the board already had the others"
