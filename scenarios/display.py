"""A result shows itself in a notebook through this base class."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Displayed:
    """A result that shows itself makes its figures without pyplot, so the backend and rcParams stay as they are."""

    def _view(self) -> Any:
        """Return the view, which lies in a higher layer and loads matplotlib, and so is imported only when called."""
        return import_module("ilacsim.analysis.notebook").view_of(self)

    def figures(self) -> "dict[str, Figure]":
        """Draw the figures of the result's page.

        Returns
        -------
        dict of str to matplotlib.figure.Figure
            The figures by name. Those with nothing to show are left out.
        """
        return self._view().figures()

    def plot(self, name: str | None = None) -> "Figure":
        """Draw one figure of the result's page.

        Parameters
        ----------
        name : str, optional
            A key of `figures()`. The default is the first figure, which for a plan or a run is the map.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._view().plot(name)

    def _repr_html_(self) -> str:
        return self._view().html()
