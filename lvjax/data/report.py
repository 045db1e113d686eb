"""The sentences that say how a table was read."""

from lvjax.display import listing


class Report:
    """Collects decisions as they are made."""

    def __init__(self) -> None:
        self.guessed_encoding: str | None = None
        self._sentences: list[str] = []
        self._left_out: dict[str, list[str]] = {}

    def say(self, sentence: str, *, first: bool = False) -> None:
        self._sentences.insert(0 if first else len(self._sentences), sentence)

    def leave_out(self, what: str, why: str) -> None:
        """Things left out for one reason share a sentence."""
        self._left_out.setdefault(why, []).append(what)

    def notes(self) -> tuple[str, ...]:
        left_out = [f"Left out {listing(things)}: {why}." for why, things in self._left_out.items()]
        return (*self._sentences, *left_out)
