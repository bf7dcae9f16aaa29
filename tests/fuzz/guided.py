"""One target under atheris, in a process of its own: libFuzzer ends the process when it is done.

Arguments: the target, its folder, the folder for findings, then libFuzzer's own.
"""

import sys
from pathlib import Path

import atheris

from tests.fuzz import catalogue
from tests.fuzz.checks import kind_of


def main(name, folder, findings, *options):
    with atheris.instrument_imports(include=["chipserver", "readers"]):
        target = catalogue.load(name)
        for seed in target.seeds:  # backends are imported on first use
            target.check(seed, Path(folder))
    shortest = {}

    def one_input(data):
        # Carrying on, so that a shallow fault does not hide the others.
        try:
            target.check(data, Path(folder))
        except Exception as error:
            kind = kind_of(error)
            if len(data) < shortest.get(kind, len(data) + 1):
                shortest[kind] = len(data)
                Path(findings, kind).write_bytes(data)

    atheris.Setup([name, *options], one_input)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
