"""Long work says here how far it has come. The command listens, and shows a bar."""

from collections.abc import Callable

listeners: list[Callable[[str, float], None]] = []


def progress(doing: str, share: float) -> None:
    """Say what is being done, and the share of it that is done."""
    for listener in listeners:
        listener(doing, share)
