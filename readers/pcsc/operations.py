"""What `chipserver device` can do with a PC/SC reader."""

import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import click

from readers.interfaces import Apdu, Deadline, Ticket, hex_bytes
from readers.pcsc import codec
from readers.pcsc.reader import PcscReader, matching
from readers.pcsc.session import CardSession


@click.group()
def operations() -> None:
    """Commands for a PC/SC reader."""


@operations.command("readers")
@click.pass_obj
async def list_readers(reader: PcscReader) -> str:
    """List all PC/SC readers, with * before those that `name` fits."""
    names = await reader.names()
    chosen = matching(reader.settings.name, names)
    lines = [f"{'*' if name in chosen else ' '} {name}" for name in names]
    return "\n".join(lines) or "pcscd has no readers"


@operations.command("card")
@click.pass_obj
async def show_card(reader: PcscReader) -> str:
    """Show the card's ATR and UID."""
    async with _session(reader) as card:
        uid = card.uid.hex().upper() if card.uid else "none"
        note = " (not used as an id)" if card.uid and not card.has_id else ""
        return f"ATR {card.atr.hex().upper()}\nUID {uid}{note}"


def _apdus(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> list[Apdu]:
    apdus = []
    for position, text in enumerate(texts, 1):
        try:
            apdus.append(codec.decode_command(hex_bytes(0, 65544)(text)))
        except ValueError as error:
            raise click.BadParameter(
                f"number {position}: {error}. Put an APDU with spaces in quotes."
            ) from None
    return apdus


@operations.command("apdu")
@click.argument("apdus", metavar="APDU...", nargs=-1, required=True, callback=_apdus)
@click.pass_obj
async def send_apdus(reader: PcscReader, apdus: list[Apdu]) -> None:
    """Send whole APDUs, in hex, in one session, and print each answer."""
    async with _session(reader) as card:
        for apdu in apdus:
            response = await card.transmit(apdu)
            # Printed as they come, so that a later failure does not hide what was done.
            click.echo(f"{response.data.hex().upper()} {response.meaning}".lstrip())


@asynccontextmanager
async def _session(reader: PcscReader) -> AsyncIterator[CardSession]:
    card = await reader.connect(Ticket(Deadline(reader.clock, math.inf)))
    try:
        yield card
    finally:
        await card.close()
