"""The assumptions that code has to recognise. To users, all assumptions are plain sentences."""

NO_RATING = "No branch has a rating, so no flow is limited."


class MadeUpErrors(str):
    """The history was drawn at random."""


class Proviso(str):
    """The limits may be wrong for the real grid, so a result's first lines say it."""


class IndependentBlocks(str):
    """Ramps and stored energy do not carry through the whole run."""
