"""Lets a result show itself in a notebook, although all drawing lies to its right: `ilacsim` hands the views in."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

from scenarios.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class View(Protocol):
    """One result, as a notebook shows it."""

    def html(self) -> str:
        """A fragment, in which users' text is escaped."""

    def names(self) -> list[str]:
        """Of the figures that it may have, the main one first."""

    def figure(self, name: str) -> "Figure | None":
        """None if it would be empty."""


_providers: list[Callable[[Any], View]] = []


def provide_views(view_of: Callable[[Any], View]) -> None:
    """From now on, results are shown through this."""
    _providers[:] = [view_of]


def _view_of(result: object) -> View:
    if not _providers:
        raise RuntimeError("Import ilacsim before showing a result.")
    return _providers[0](result)


class Displayed:
    """A result that shows itself. Its figures are made without pyplot, so the backend and rcParams stay as they are."""

    def figures(self) -> "dict[str, Figure]":
        """The figures of its page, by name, drawn anew. Those with nothing to show are left out."""
        view = _view_of(self)
        return {name: figure for name in view.names() if (figure := view.figure(name))}

    def plot(self, name: str | None = None) -> "Figure":
        """One of `figures()`. Without a name the first, which for a plan or a run is the map."""
        view = _view_of(self)
        names = view.names()
        if name is not None and name not in names:
            raise InputError("name", f"there is no figure {name!r}", f"Choose from {', '.join(names)}.")
        figure = next(filter(None, map(view.figure, names if name is None else [name])), None)
        if figure is None:
            raise InputError(name or "plot", "there is nothing to show", "`figures()` gives those that there are.")
        return figure

    def _repr_html_(self) -> str:
        return _view_of(self).html()
