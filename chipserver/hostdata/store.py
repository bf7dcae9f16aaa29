"""The host data of one station."""

from collections.abc import Iterator
from pathlib import Path

from chipserver.errors import BadData, MissingData
from chipserver.hostdata.record import Entry, Record, fold


class HostData:
    def __init__(
        self,
        root: Path,
        *,
        encoding: str | None = None,
        settle_time: float = 1.0,
        product_column: str = "product",
    ) -> None:
        self._root = root

    def _folder(self, job: str) -> Path:
        folder = self._root / job.replace("\\", "/")
        if "\0" in job or not folder.resolve().is_relative_to(self._root.resolve()):
            raise MissingData(f"no job {job}")
        if not folder.is_dir():
            raise MissingData(f"no job {job}")
        return folder

    def _files(self, job: str) -> list[Path]:
        files = sorted(self._folder(job).iterdir())
        return [f for f in files if f.suffix.lower() in (".bin", ".hex") and f.is_file()]

    def find(self, job: str, product: str, timeout: float = 60) -> Record:
        files = [f for f in self._files(job) if fold(f.stem) == fold(product)]
        places = [str(Path(job, f.name)) for f in files]
        if not files:
            raise MissingData(f"no host data for product {product}")
        if len(files) > 1:
            raise BadData(f"product {product} has two records, {places[0]} and {places[1]}")
        data = files[0].read_bytes()
        if files[0].suffix.lower() == ".hex":
            try:
                data = bytes.fromhex(data.decode().replace("0x", "").replace(":", ""))
            except ValueError:
                raise BadData(f"{places[0]}: is not hex") from None
        return Record(places[0], {"data": data})

    def has_job(self, job: str) -> bool:
        try:
            self._folder(job)
        except (MissingData, OSError):
            return False
        return True

    def has_jobs_besides(self, job: str) -> bool:
        own = job.split("/")[0]
        return self.has_job("") and any(f.is_dir() and f.name != own for f in self._root.iterdir())

    def prepare(self, job: str) -> None:
        self.has_job(job)

    def survey(self, job: str) -> list[Entry]:
        entries = []
        for product in self.products(job):
            try:
                record = self.find(job, product)
                entries.append(Entry(product, record.place, record, None))
            except BadData as error:
                entries.append(Entry(product, job, None, str(error)))
        return entries

    def products(self, job: str) -> Iterator[str]:
        return iter(dict.fromkeys(f.stem for f in self._files(job)))

    def close(self) -> None:
        """Nothing is held open."""
