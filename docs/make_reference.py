"""Write docs/reference.md from the docstrings: `python docs/make_reference.py`.

Objects are imported only to learn where they are defined. Every word comes from the source text,
so the page is the same with any version of Python or of another package.
"""

import ast
import inspect
import re
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("reference.md")
# Each public module, whose `__all__` lists its names, and the pages that show them at work.
MODULES = {
    "squicx": "[Fitting](fitting.md), [results](results.md), "
    "[choosing the penalty](choosing-alpha.md), [solvers](solvers.md), [CONCORD](concord.md), "
    "[files](files.md), [several groups](joint.md), [hidden factors](latent.md)",
    "squicx.estimators": "[Migrating](migrating.md#scikit-learn)",
    "squicx.squic": "[Migrating](migrating.md#squic)",
    "squicx.datasets": "[Data sets](datasets.md)",
    "squicx.report": "[Results](results.md#figures)",
    "squicx.distributed": "[Clusters](clusters.md)",
    "squicx.ddsg": "[DDSG](ddsg.md), [time iteration](time-iteration.md)",
    "squicx_numba": "[Solvers](solvers.md#settings)",
    "squicx_jax": "[JAX](jax.md)",
    "squicx.plugins": "[Your own solver](own-solver.md), [architecture](architecture.md)",
}
# These classes' settings are public. Their methods are how the core drives them.
_SETTINGS_ONLY = re.compile(r"squicx\.(\w+Solver|Concord\w+|Latent|distributed\.Team)|.*Backend")
_SECTIONS = ("Args", "Attributes", "Returns", "Raises")
_WIDTH = 100
_INTRODUCTION = """\
# Reference

`python docs/make_reference.py` writes this page from the docstrings, so edit those.

## What is public

The names on this page keep working in every later release, and so do the
[command's](command-line.md) keys, files and exit codes. Anything else may change, and so may the
three provisional interfaces: `squicx.plugins`, the [backend protocol](backends.md) and the
[model interface of time iteration](time-iteration.md).

| Module | Names | Manual |
|---|---|---|"""

Definition = ast.FunctionDef | ast.ClassDef


def public_names() -> dict[str, Any]:
    """Each public object by its full name."""
    modules = [import_module(name) for name in MODULES]
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in modules
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name))
    }


def undocumented() -> list[str]:
    """The public names, methods and properties that have no docstring."""
    missing = []
    for name, thing in public_names().items():
        if not ast.get_docstring(_definition(thing)):
            missing.append(name)
        missing += [f"{name}.{key}" for key, (_, doc) in _members(name, thing).items() if not doc]
    return missing


def page() -> str:
    names, table, sections = public_names(), [_INTRODUCTION], []
    for module, manual in MODULES.items():
        own = {name: thing for name, thing in names.items() if name.rpartition(".")[0] == module}
        links = [f"[`{name.rpartition('.')[2]}`](#{_anchor(name)})" for name in own]
        table.append(f"| [`{module}`](#{_anchor(module)}) | {', '.join(links)} | {manual} |")
        sections += [f"## `{module}`", _markdown(ast.get_docstring(_parsed(module)) or "")]
        sections += [_entry(name, thing) for name, thing in own.items()]
    return "\n\n".join(["\n".join(table), *sections]) + "\n"


def _anchor(name: str) -> str:
    """A class's heading differs from a function's, since anchors ignore case: `path`, `Path`."""
    prefix = "class-" if name.rpartition(".")[2][0].isupper() else ""
    return prefix + name.replace(".", "").lower()


@cache
def _parsed(module: str) -> ast.Module:
    """Each node carries its `text`, since `ast.unparse` differs between versions of Python."""
    lines = Path(import_module(module).__file__).read_bytes().splitlines()
    tree = ast.parse(b"\n".join(lines))
    for node in ast.walk(tree):
        if isinstance(node, ast.expr):
            own = lines[node.lineno - 1 : node.end_lineno]
            own[-1] = own[-1][: node.end_col_offset]
            own[0] = own[0][node.col_offset :]
            node.text = " ".join(b" ".join(own).decode(errors="replace").split())
    return tree


def _definition(thing: Any) -> Definition:
    nodes = (node for node in _parsed(thing.__module__).body if isinstance(node, Definition))
    return [node for node in nodes if node.name == thing.__name__][-1]


def _lineage(cls: type) -> list[ast.ClassDef]:
    """Its bases within the project, the most basic first, and then itself."""
    return [_definition(base) for base in cls.__mro__[::-1] if base.__module__.startswith("squicx")]


def _entry(name: str, thing: Any) -> str:
    node, short = _definition(thing), name.rpartition(".")[2]
    if isinstance(node, ast.FunctionDef):
        heading, signature = f"`{name}`", _signature(short, _parameters(node), _returns(node))
    else:
        heading, parameters = f"class `{name}`", _constructor(thing)
        signature = "" if parameters is None else _signature(short, parameters)
    parts = [f"### {heading}", signature and f"```text\n{signature}\n```"]
    parts.append(_markdown(ast.get_docstring(node) or ""))
    if _SETTINGS_ONLY.fullmatch(name):
        parts.append(_inherited_settings(thing))
    if members := _members(name, thing):
        parts.append(_table("Member", [(f"`{call}`", doc) for call, doc in members.values()]))
    return "\n\n".join(filter(None, parts))


def _inherited_settings(cls: type) -> str:
    """Settings that a base class describes are shown once, and other classes point there."""
    base = _describes_settings(cls)
    if base is _definition(cls):
        return ""
    classes = {name: thing for name, thing in public_names().items() if isinstance(thing, type)}
    sharing = [name for name, thing in classes.items() if _describes_settings(thing) is base]
    shown = min(sharing, key=lambda name: _definition(classes[name]) is not base)
    if classes[shown] is not cls:
        return f"The settings are those of [`{classes[shown].__name__}`](#{_anchor(shown)})."
    return _markdown("Attributes:" + ast.get_docstring(base).partition("Attributes:")[2])


def _describes_settings(cls: type) -> Definition:
    bases = (base for base in _lineage(cls)[::-1] if "Attributes:" in str(ast.get_docstring(base)))
    return next(bases, _definition(cls))


def _members(name: str, thing: Any) -> dict[str, tuple[str, str]]:
    """How each public method or property is written, and its docstring, which may be inherited."""
    if not isinstance(thing, type) or _SETTINGS_ONLY.fullmatch(name):
        return {}
    members: dict[str, tuple[str, str]] = {}
    for node in (node for cls in _lineage(thing) for node in cls.body):
        if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
            decorators = " ".join(decorator.text for decorator in node.decorator_list)
            call = f"{node.name}({', '.join(_parameters(node))}){_returns(node)}"
            if "property" in decorators:
                call = node.name + _returns(node).replace(" ->", ":")
            inherited = members.get(node.name, ("", ""))[1]
            members[node.name] = call, ast.get_docstring(node) or inherited
    return members


def _constructor(cls: type) -> list[str] | None:
    """The parameters of `__init__`, or the fields. None if there is no public way to make one."""
    initialiser, fields = None, {}
    for base in _lineage(cls):
        decorators = " ".join(decorator.text for decorator in base.decorator_list)
        for node in base.body:
            if isinstance(node, ast.FunctionDef) and node.name == "__init__":
                initialiser = node
            elif isinstance(node, ast.AnnAssign) and (decorators or issubclass(cls, tuple)):
                fields[node.target.text] = _parameter(node.target.text, node.annotation, node.value)
    if initialiser is not None:
        return _parameters(initialiser)
    real = inspect.signature(cls).parameters.values() if fields else []
    if not real or any(each.name[0] == "_" for each in real):
        return None
    keywords = [fields[each.name] for each in real if each.kind == each.KEYWORD_ONLY]
    positional = [fields[each.name] for each in real if each.kind != each.KEYWORD_ONLY]
    return [*positional, "*", *keywords] if keywords else positional


def _parameters(function: ast.FunctionDef) -> list[str]:
    args = function.args
    positional = [*args.posonlyargs, *args.args]
    defaults = [None] * (len(positional) - len(args.defaults)) + args.defaults
    parts = [
        _parameter(arg.arg, arg.annotation, default)
        for arg, default in zip(positional, defaults, strict=True)
        if arg.arg not in ("self", "cls")
    ]
    if args.vararg or args.kwonlyargs:
        parts.append(f"*{args.vararg.arg}" if args.vararg else "*")
    for arg, default in zip(args.kwonlyargs, args.kw_defaults, strict=True):
        parts.append(_parameter(arg.arg, arg.annotation, default))
    return [*parts, f"**{args.kwarg.arg}"] if args.kwarg else parts


def _parameter(name: str, annotation: ast.expr | None, default: ast.expr | None) -> str:
    """`Any` says nothing, so it is left out."""
    kind, value = _text(annotation).strip('"'), _text(default)
    if isinstance(default, ast.Call) and default.func.text == "field":
        given = {keyword.arg: keyword.value.text for keyword in default.keywords}
        factory = given.get("default_factory")
        value = f"{factory}()" if factory else given.get("default", "")
    if kind in ("", "Any"):
        return f"{name}={value}" if value else name
    return f"{name}: {kind} = {value}" if value else f"{name}: {kind}"


def _text(node: ast.expr | None) -> str:
    return "" if node is None else node.text


def _returns(function: ast.FunctionDef) -> str:
    kind = _text(function.returns).strip('"')
    return "" if kind in ("", "None", "Any") else f" -> {kind}"


def _signature(name: str, parameters: list[str], returns: str = "") -> str:
    """Lines are filled, and break only between parameters."""
    words = [f"{parameter}," for parameter in parameters] or [""]
    words[0] = f"{name}({words[0]}"
    words[-1] = f"{words[-1].removesuffix(',')}){returns}"
    lines = [words[0]]
    for word in words[1:]:
        if len(lines[-1]) + 1 + len(word) <= _WIDTH:
            lines[-1] += f" {word}"
        else:
            lines.append(f"    {word}")
    return "\n".join(lines)


def _markdown(docstring: str) -> str:
    """A Google-style docstring, with its lists of arguments and attributes as tables."""
    blocks = []
    for block in re.split(r"\n\n(?=\S)", docstring):
        title, _, body = block.partition(":\n")
        if title not in _SECTIONS:
            blocks.append(block)
        elif title in ("Returns", "Raises"):
            blocks.append(f"**{title}:** {' '.join(body.split())}")
        else:
            items = (item.strip().partition(": ") for item in re.split(r"\n    (?=\S)", body))
            rows = [("`" + names.replace(", ", "`, `") + "`", text) for names, _, text in items]
            blocks.append(_table("Argument" if title == "Args" else title[:-1], rows))
    return "\n\n".join(blocks)


def _table(heading: str, rows: list[tuple[str, str]]) -> str:
    cells = [[" ".join(cell.split()).replace("|", r"\|") for cell in row] for row in rows]
    lines = [f"| {name} | {text} |" for name, text in cells]
    return "\n".join([f"| {heading} | Meaning |", "|---|---|", *lines])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
