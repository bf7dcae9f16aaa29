"""The keys of a reader with `backend = pcsc`."""

from dataclasses import dataclass

from readers.interfaces import Settings, boolean, integer, seconds, setting


def _name(text: str) -> str:
    if not text.strip():
        raise ValueError("must be the reader's name, or a part of it")
    return text.strip()


@dataclass(frozen=True, kw_only=True)
class PcscSettings(Settings):
    name: str = setting(_name)
    card_wait: float = setting(seconds(), 2.0)
    reply_timeout: float = setting(seconds(0.1), 20.0)
    chunk_size: int = setting(integer(16, 32768), 240)
    use_uid: bool = setting(boolean, True)
    trace: bool = setting(boolean, False)

    def claims(self) -> tuple[str, ...]:
        return (f"PC/SC reader {self.name.casefold()}",)
