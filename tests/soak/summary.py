"""A soak's result in words."""

import textwrap
from itertools import groupby

from tests.soak.layout import TIMEOUT
from tests.soak.oracle import CHECKS


def summary(result):
    floor, oracle = result.floor, result.floor.oracle
    lines = [
        f"{floor.made:,} products on {len(floor.lanes)} readers in {result.seconds:.0f} s, "
        f"seed {result.plan.seed}",
        _row("stations", ((line.station.name, line.taken) for line in floor.lines)),
        _row("reworks", sorted(floor.passes.items())),
        f"\n{floor.fired.total():,} faults of {len(floor.fired)} kinds fired",
    ]
    for device, kinds in groupby(sorted(floor.fired.items()), lambda item: item[0][0]):
        lines.append(_row(device, ((name, times) for (_, name), times in kinds)))
    if floor.never_fired:
        lines.append("  never fired: " + ", ".join(map(" ".join, floor.never_fired)))
    if result.left_out:
        lines.append(f"  PC/SC was left out: it {result.left_out}")
    commands = sum(codes.total() for codes in oracle.codes.values())
    lines.append(f"\n{commands:,} answers, the slowest in {oracle.slowest:.2f} s of {TIMEOUT:g} s")
    for verb, codes in sorted(oracle.codes.items()):
        lines.append(_row(verb, ((f"{code}:", times) for code, times in sorted(codes.items()))))
    held = ", ".join(f"{kind} {first} and {last}" for kind, (first, last) in result.held.items())
    lines += [
        f"\n{result.attempts:,} attempts in the journal",
        f"Held half-way and at the end: {held}",
        f"\n  {'check':<12}{'applied':>9}{'failed':>8}",
    ]
    for check, meaning in CHECKS.items():
        lines.append(
            f"  {check:<12}{oracle.judged[check]:>9,}{oracle.violations[check]:>8,}  {meaning}"
        )
    lines += [f"{check}: {each}" for check, found in oracle.examples.items() for each in found]
    return "\n".join([*lines, f"\n{oracle.violations.total():,} violations"])


def _row(title, counts):
    text = ", ".join(f"{name} {times:,}".replace(" ", "\0") for name, times in counts)
    indents = {"initial_indent": f"  {title:<16}", "subsequent_indent": " " * 18}
    return textwrap.fill(text, 100, **indents).replace("\0", " ")
