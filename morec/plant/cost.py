"""The expression of --cost. It is parsed into a tree of sums and products, and never executed."""

import ast
import math
import operator
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from morec.errors import MorecError

MOST_CHARACTERS = 400
OPERATIONS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip
HOW = (
    "Use columns, numbers, + - * / and abs(), as in 'price*kW'. Put a name with spaces or signs "
    "in `backticks`."
)


class Cost:
    """A tree is a number, a column's name, or a function followed by its arguments' trees."""

    def __init__(self, text: str) -> None:
        pieces = text.strip().split("`")
        source = "".join(repr(x) if i % 2 else x for i, x in enumerate(pieces))
        try:
            if len(text) > MOST_CHARACTERS or len(pieces) % 2 == 0:
                raise ValueError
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
    raise ValueError


def _columns(tree: Any) -> Iterator[str]:
    if isinstance(tree, str):
        yield tree
    for branch in tree[1:] if isinstance(tree, tuple) else ():
        yield from _columns(branch)
