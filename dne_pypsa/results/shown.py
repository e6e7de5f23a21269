"""How a result shows itself in a console or a notebook."""

from typing import Any


class Shown:
    """The wording imports the results, so only these two hooks may import it."""

    def __repr__(self: Any) -> str:
        from dne_pypsa.results.wording.opening import as_text

        return as_text(self)

    def _repr_html_(self: Any) -> str:
        from dne_pypsa.results.wording.opening import as_html

        return as_html(self)
