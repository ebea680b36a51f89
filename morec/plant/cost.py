"""The expression of --cost. It is parsed into a tree of sums and products, and never executed."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

from morec.errors import MorecError

MOST_CHARACTERS = 400
OPERATIONS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip
QUOTED = re.compile(r"""(`[^`]*`|'[^']*'|"[^"]*")""")
HOW = (
    "Use columns, numbers, + - * /, abs(), min() and max(), as in 'price*max(kW, 0)'. Put a name "
    "with spaces or signs, such as #, in `backticks`."
)


class Cost:
    """A tree is a number, a column's name, or a function followed by its arguments' trees."""

    def __init__(self, text: str) -> None:
        pieces = QUOTED.split(text.strip())
        # The brackets keep Python from joining a name to what stands beside it.
        source = "".join(f"({x[1:-1]!r})" if i % 2 else x for i, x in enumerate(pieces))
        try:
            if len(text) > MOST_CHARACTERS or re.search("[#`'\"]", "".join(pieces[::2])):
                raise ValueError  # Python would skip all after a #
            with warnings.catch_warnings(action="ignore"):
                self.tree = _tree(ast.parse(source, mode="eval").body)
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
            raise MorecError(f"Cannot read --cost {text[:MOST_CHARACTERS]!r}. {HOW}") from None
        self.columns = list(dict.fromkeys(_columns(self.tree)))

    def __call__(self, column: Callable[[str], Any]) -> Any:
        """Its value, from a function that gives each column as an array or a tensor."""

        def value(tree: Any) -> Any:
            if isinstance(tree, tuple):
                return tree[0](*map(value, tree[1:]))
            return column(tree) if isinstance(tree, str) else tree

        return value(self.tree)


def _smaller(a: Any, b: Any) -> Any:
    """Arrays and tensors share `clip`, so this file needs neither numpy nor torch."""
    a, b = (a, b) if hasattr(a, "clip") else (b, a)
    return a.clip(max=b) if hasattr(a, "clip") else min(a, b)


def _larger(a: Any, b: Any) -> Any:
    return -_smaller(-a, -b)


def _tree(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=str(name)) | ast.Name(id=name):
            return name
        case ast.Attribute(value=stem, attr=suffix) if isinstance(name := _tree(stem), str):
            return f"{name}.{suffix}"
        case ast.Constant(value=int(x) | float(x)) if math.isfinite(x) and type(x) is not bool:
            return float(x)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATIONS:
            return OPERATIONS[type(op)], _tree(left), _tree(right)
        case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATIONS:
            return OPERATIONS[type(op)], _tree(operand)
        case ast.Call(func=ast.Name(id="abs"), args=[argument], keywords=[]):
            return abs, _tree(argument)
        case ast.Call(func=ast.Name(id="min" | "max" as name), args=[_, _, *_], keywords=[]):
            choose = _smaller if name == "min" else _larger
            return reduce(lambda a, b: (choose, a, b), map(_tree, node.args))
    raise ValueError


def _columns(tree: Any) -> Iterator[str]:
    if isinstance(tree, str):
        yield tree
    for branch in tree[1:] if isinstance(tree, tuple) else ():
        yield from _columns(branch)
