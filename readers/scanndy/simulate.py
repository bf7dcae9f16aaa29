"""`chipserver simulate scanndy`."""

from pathlib import Path
from typing import Any

import click

from readers.arguments import Parsed
from readers.interfaces import hex_bytes, seconds
from readers.links.device_side import serve
from readers.scanndy.simulator import FAULTS, Fault, Firmware, Simulator, Tag


def _fault(text: str) -> Fault:
    kind, _, on = text.partition("@")
    if kind not in FAULTS:
        raise ValueError(f"must be one of {', '.join(FAULTS)}")
    return Fault(kind, on, times=None)


@click.command(
    "scanndy",
    epilog="\b\nWith a fault, the device:\n"
    + "\n".join(f"  {name:13}{effect}" for name, effect in FAULTS.items()),
)
@click.option("--port", type=click.IntRange(0, 65535), help="Serve loopback TCP; 0 picks a port.")
@click.option("--path", type=click.Path(path_type=Path), help="Give the pty this fixed name.")
@click.option("--baud", type=click.IntRange(300), help="Take as long as a line at this rate.")
@click.option("--crc/--no-crc", default=True, help="Whether packets carry a CRC.")
@click.option("--tid", type=Parsed("hex", hex_bytes(1, 64)), help="The tag's TID; default random.")
@click.option("--user-size", type=click.IntRange(0, 65536), default=512, show_default=True)
@click.option("--block-size", type=click.IntRange(1, 256), default=1, show_default=True)
@click.option("--barcode", default="SPECIMEN", show_default=True, help="What barscan reads.")
@click.option(
    "--fault",
    "faults",
    type=Parsed("name[@command]", _fault),
    multiple=True,
    help="Strike every request, or those that start with COMMAND. May be repeated.",
)
@click.option("--fault-every", type=click.IntRange(1), default=1, help="Strike only each Nth.")
@click.option(
    "--fault-delay", type=Parsed("seconds", seconds()), default=3.0, help="For late and slow."
)
@click.pass_obj
async def simulate(reactor: Any, /, **given: Any) -> str:
    """Simulate a Scanndy with one tag on it, on a pty or a TCP port."""
    tag = Tag(user=bytearray(given["user_size"]))
    tag.tid = given["tid"] or tag.tid
    barcode = given["barcode"].encode(errors="replace")[:4096]
    firmware = Firmware(tag, barcode, given["block_size"])
    simulator = Simulator(reactor, firmware, given["crc"], given["baud"])
    for fault in given["faults"]:
        fault.every, fault.delay = given["fault_every"], given["fault_delay"]
        simulator.faults.append(fault)
    return serve(reactor, simulator.protocol, given["port"], given["path"])
