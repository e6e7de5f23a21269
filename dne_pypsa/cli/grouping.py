"""Gives Typer a command whose flags stand in groups, with a brief and a whole help."""

import functools
import inspect
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from typing import Annotated, Any

from typer import Context, Exit, Option, echo
from typer.core import TyperCommand, TyperOption
from typer.models import ArgumentInfo


class BriefHelp(TyperCommand):
    """A command whose --help leaves out the flags that stand in a panel."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        for each in self.params:
            if isinstance(each, TyperOption) and each.rich_help_panel:
                each.hidden = _EVERY_FLAG not in ctx.meta
        super().format_help(ctx, formatter)


def _show_every_flag(context: Context, wanted: bool) -> None:
    if wanted:
        context.meta[_EVERY_FLAG] = True
        echo(context.get_help())
        raise Exit


_EVERY_FLAG = "dne_pypsa.every_flag"
_HelpAll = Annotated[
    bool, Option("--help-all", callback=_show_every_flag, is_eager=True, help="Show every flag.")
]


def _is_group(kind: Any) -> bool:
    return isinstance(kind, type) and is_dataclass(kind)


def _leaves(call: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for each in inspect.signature(call).parameters.values():
        yield from _leaves(each.annotation) if _is_group(each.annotation) else [each]


def _filled(call: Callable[..., Any], values: dict[str, Any]) -> Any:
    kinds = {name: each.annotation for name, each in inspect.signature(call).parameters.items()}
    return call(
        **{
            name: _filled(kind, values) if _is_group(kind) else values[name]
            for name, kind in kinds.items()
        }
    )


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of a command's dataclass parameters as flags of their own."""
    declared = inspect.signature(command).parameters

    def place(parameter: inspect.Parameter) -> int:
        """The arguments keep their order, and a command's own flags come before the shared."""
        is_argument = isinstance(parameter.annotation.__metadata__[0], ArgumentInfo)
        return 0 if is_argument else 1 if parameter.name in declared else 2

    @functools.wraps(command)
    def call(**values: Any) -> None:
        _filled(command, values)

    flat = [each.replace(kind=each.KEYWORD_ONLY) for each in sorted(_leaves(command), key=place)]
    flat.append(
        inspect.Parameter(
            "help_all", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=_HelpAll
        )
    )
    call.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    call.__annotations__ = {each.name: each.annotation for each in flat}
    return call
