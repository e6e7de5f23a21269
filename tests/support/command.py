"""The command line in this process, which spares each test the import of the toolkits."""

import contextlib
import logging
import sys
import warnings
from unittest import mock

from dne_pypsa.cli import commands, display


@contextlib.contextmanager
def logging_restored():
    loggers = logging.getLogger(), logging.getLogger("dne_pypsa")
    before = [(list(each.handlers), each.level) for each in loggers]
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)
        for logger, (handlers, level) in zip(loggers, before, strict=True):
            logger.handlers = handlers
            logger.setLevel(level)


def exit_code(folder, arguments):
    """Runs `dne-pypsa` with those arguments, as a new process in that folder would."""
    with (
        contextlib.chdir(folder),
        mock.patch.object(sys, "argv", ["dne-pypsa", *arguments]),
        mock.patch.object(display, "_warnings", []),
        mock.patch.dict("os.environ", COLUMNS="120"),
        warnings.catch_warnings(),
        logging_restored(),
    ):
        try:
            commands.main()
        except SystemExit as end:
            return end.code
    return 0
