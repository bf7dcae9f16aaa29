"""The seeds and the kept findings, replayed without atheris.

A finding that was slow is kept at a size at which it would now outlast the timeout.
"""

import pytest

from tests.fuzz import catalogue
from tests.fuzz.stretching import read_input

KEPT = sorted(catalogue.FINDINGS.glob("*/*"))


@pytest.mark.parametrize("name", catalogue.NAMES)
def test_every_seed_is_valid(name, tmp_path):
    target = catalogue.load(name)
    assert [seed for seed in target.seeds if not target.check(seed, tmp_path)] == []


@pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_finding_stays_fixed(path, tmp_path):
    catalogue.load(path.parent.name).check(read_input(path), tmp_path)
