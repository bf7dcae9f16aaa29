"""`chipserver simulate pcsc`."""

from typing import Any

import click

from readers.pcsc.simulator.card import Card
from readers.pcsc.simulator.file_card import FileCard
from readers.pcsc.simulator.ntag import MODELS, Ntag
from readers.pcsc.simulator.slot import Slot


@click.command()
@click.option(
    "--card",
    "kind",
    type=click.Choice(["passport", *MODELS], case_sensitive=False),
    default="passport",
    show_default=True,
    help="The kind of card.",
)
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    default=35963,
    show_default=True,
    help="vpcd's port on 127.0.0.1. Its second reader has the next one.",
)
@click.option("--feed", is_flag=True, help="Put a blank card in place of each written one.")
@click.pass_obj
async def simulate(reactor: Any, kind: str, port: int, feed: bool) -> str:
    """Put a simulated card on a virtual reader of pcscd (Debian: vsmartcard-vpcd)."""
    from twisted.internet.endpoints import TCP4ClientEndpoint

    from readers.pcsc.simulator.vpcd import plug

    def blank() -> Card:
        return FileCard() if kind == "passport" else Ntag(kind)

    slot = Slot(blank(), blank if feed else None)
    plug(reactor, slot, TCP4ClientEndpoint(reactor, "127.0.0.1", port))
    return f"tcp://127.0.0.1:{port}"
