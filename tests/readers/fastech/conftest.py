import pytest

from tests.support.fastech import Bench, listening


@pytest.fixture
def bench(monkeypatch):
    return Bench(monkeypatch)


@pytest.fixture
def simulator(loop):
    with listening(loop) as simulator:
        yield simulator
