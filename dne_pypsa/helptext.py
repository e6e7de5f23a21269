"""Each option's one help text: for flags, and for `help()`, which does not look into `Unpack`."""

import ast
import inspect
import re
import textwrap
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar, get_args

from dne_pypsa import keywords
from dne_pypsa.options import Options, Running

Call = TypeVar("Call", bound=Callable[..., Any])
_PLACE = re.compile(r"(?m)^\*\*options(\n    .*)+")  # the entry that the options replace


@cache
def descriptions() -> dict[str, str]:
    """By option, in the order of the sections. Python keeps no docstring of an attribute."""
    try:
        module = ast.parse(inspect.getsource(keywords))
    except OSError:  # a frozen program has no source
        return {}
    return {
        ast.unparse(field.target): " ".join(ast.literal_eval(text.value).split())
        for section in module.body
        if isinstance(section, ast.ClassDef)
        for field, text in pairwise(section.body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def first_sentence(option: str) -> str:
    return re.split(r"(?<=\.) (?=[A-Z`])", descriptions().get(option, ""))[0]


def flag_help(option: str) -> str:
    """In the words of the command line."""
    sentence = first_sentence(option)
    for setting, keyword, value in re.findall(r'(`(\w+)="?([\w-]+)"?`)', sentence):
        flag = "--" + keyword.replace("_", "-")
        sentence = sentence.replace(setting, flag if value == "True" else f"{flag} {value}")
    return sentence.replace("`", "").replace('"', "'")


def defaults() -> dict[str, Any]:
    return vars(Options()) | vars(Running())


def with_options(**own_defaults: Any) -> Callable[[Call], Call]:
    """Puts every keyword that a call takes into its signature and its docstring."""

    def decorate(call: Call) -> Call:
        signature = inspect.signature(call)
        values = defaults() | own_defaults
        *named, rest = signature.parameters.values()
        types = get_args(rest.annotation)[0].__annotations__
        more = [
            inspect.Parameter(name, rest.KEYWORD_ONLY, default=values[name], annotation=kind)
            for name, kind in types.items()
        ]
        call.__signature__ = signature.replace(parameters=named + more)  # type: ignore[attr-defined]
        described = "\n".join(
            f"{name}\n{textwrap.indent(textwrap.fill(text, 90, break_on_hyphens=False), '    ')}"
            for name, text in descriptions().items()
            if name in types
        )
        docstring = inspect.cleandoc(call.__doc__ or "")
        call.__doc__ = _PLACE.sub(lambda _: described, docstring)
        return call

    return decorate
