import pytest
from click.testing import CliRunner

from chipserver.cli import main
from tests.support.daemon import write_files
from tests.support.journals import Line
from tests.support.postgres import Relay, shared_postgres


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state" / "journal.sqlite3"


@pytest.fixture
def url():
    return shared_postgres().new_database()


@pytest.fixture(params=["path", "url"], ids=["sqlite", "postgres"])
def location(request):
    """Where there is no journal yet. A test that uses this runs on both stores."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def relay(url):
    relay = Relay(shared_postgres(), url)
    yield relay
    relay.close()


@pytest.fixture
def open_line(loop):
    lines = []

    def open_line(location, **options):
        lines.append(Line(loop, location, **options))
        return lines[-1]

    yield open_line
    for line in lines:
        line.close()


@pytest.fixture
def line(location, open_line):
    return open_line(location)


@pytest.fixture
def cli(tmp_path):
    """Run `chipserver journal ...` in this process, for a station whose job is J1."""

    def cli(location, name, *arguments, status=0, more=""):
        text = f"""
            [server]
            journal = {location}
            [station line1]
            job = J1
            [[reader 1]]
            {more}"""
        write_files(tmp_path, {"cli.ini": text})
        command = ["journal", name, "-c", str(tmp_path / "cli.ini"), *arguments]
        result = CliRunner().invoke(main, command, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return cli
