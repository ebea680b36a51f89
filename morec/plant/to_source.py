"""A traced controller as C99 or as IEC 61131-3 Structured Text: one plain loop per operation."""

import re
import textwrap
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from morec.plant.tracing import Traced, in_order

HUGE = 3.4028234e38  # for infinity, which Structured Text cannot spell. matiec takes no larger
LONGEST_NAME = 80  # bytes
SHARED = {
    "Add": "{0} + {1}", "Sub": "{0} - {1}", "Mul": "{0} * {1}", "Div": "{0} / {1}",
    "Less": "{0} < {1}", "LessOrEqual": "{0} <= {1}", "Greater": "{0} > {1}",
    "GreaterOrEqual": "{0} >= {1}",
}  # fmt: skip


class Language(NamedTuple):
    operators: dict[str, str]
    casts: dict[Any, str]  # by the type that a value has
    assignment: str
    loop: str  # of an index, a last value and a body
    number: Callable[[float], str]


def _digits(x: float) -> str:
    """The shortest that give the same number again, with a point, as Structured Text needs."""
    return np.format_float_scientific(np.clip(x, -HUGE, HUGE), trim="0", exp_digits=1).upper()


C = Language(
    SHARED | {
        "And": "{0} && {1}", "Or": "{0} || {1}", "Not": "!{0}", "Where": "{0} ? {1} : {2}",
        "Abs": "fabs({0})", "Min": "fmin({0}, {1})", "Max": "fmax({0}, {1})", "Tanh": "tanh({0})",
        "Atanh": "atanh({0})",
    },
    {np.bool_: "{0}", np.float32: "{0}", np.float64: "(float){0}"},
    "{0} = {1};",
    "for ({0} = 0; {0} <= {1}; {0}++) {2}",
    _digits,
)  # fmt: skip
ST = Language(
    SHARED | {
        "And": "{0} AND {1}", "Or": "{0} OR {1}", "Not": "NOT {0}", "Where": "SEL({0}, {2}, {1})",
        "Abs": "ABS({0})", "Min": "MIN({0}, {1})", "Max": "MAX({0}, {1})",
        "Tanh": "1.0 - 2.0 / (EXP(2.0 * LIMIT(-20.0, {0}, 20.0)) + 1.0)",
        "Atanh": "0.5 * LN((1.0 + {0}) / (1.0 - {0}))",
    },
    {np.bool_: "SEL({0}, LREAL#0.0, LREAL#1.0)", np.float32: "REAL_TO_LREAL({0})",
     np.float64: "LREAL_TO_REAL({0})"},
    "{0} := {1};",
    "FOR {0} := 0 TO {1} DO {2} END_FOR;",
    lambda x: f"LREAL#{_digits(x)}",
)  # fmt: skip


class Program:
    """The constants, the variables and the statements that compute these outputs."""

    def __init__(self, language: Language, outputs: dict[str, Traced]) -> None:
        self.language, self.statements = language, list[str]()
        self.constants: dict[tuple[float, ...], str] = {}
        self.variables: dict[str, Traced] = {}
        self.places: dict[Traced, tuple[str, int]] = {}  # an array, and where the value begins
        for x in in_order(list(outputs.values())):
            if x.operator == "Slice":
                name, first = self.places[x.inputs[0]]
                self.places[x] = name, first + x.value
            elif x.operator == "Input":
                self.places[x] = x.value, 0
            elif x.operator == "Constant" and x.value.size > 1:
                values = tuple(x.value.ravel().tolist())
                self.places[x] = self.constants.setdefault(values, f"c{len(self.constants)}"), 0
            elif x.operator != "Constant":
                self.places[x] = f"v{len(self.variables)}", 0
                if x.width:
                    self.variables[self.places[x][0]] = x
                    self._compute(x)
        for name, x in outputs.items():
            self._set(x.width, f"{name}[{'i' if x.width > 1 else 0}]", self._at(x))

    def _at(self, x: Traced, index: str = "i", shift: int = 0) -> str:
        if x not in self.places:
            return self.language.number(x.value.item())
        name, first = self.places[x]
        if x.width == 1 and x.operator != "Constant":
            return f"{name}[{first + shift}]"
        return f"{name}[{index}{f' + {first + shift}' * bool(first + shift)}]"

    def _set(self, count: int, target: str, value: str, inner: int = 0) -> None:
        statement, loop = self.language.assignment.format(target, value), self.language.loop
        statement = loop.format("j", inner - 1, statement) if inner else statement
        self.statements.append(loop.format("i", count - 1, statement) if count > 1 else statement)

    def _compute(self, x: Traced) -> None:
        language, own, first = self.language, self._at(x), x.inputs[0]
        if x.operator == "Concat":
            for part, end in zip(
                x.inputs, np.cumsum([part.width for part in x.inputs]), strict=True
            ):
                self._set(
                    part.width,
                    self._at(x, "i" if part.width > 1 else "0", end - part.width),
                    self._at(part),
                )
        elif x.operator == "MatMul":
            weight = self._at(x.inputs[1], f"j * {x.width} + i" if x.width > 1 else "j")
            self._set(x.width, own, language.number(0))
            self._set(x.width, own, f"{own} + {self._at(first, 'j')} * {weight}", first.width)
        elif x.operator == "ReduceMax":
            self._set(1, own, self._at(first, "0"))
            self._set(first.width, own, language.operators["Max"].format(own, self._at(first)))
        else:
            form = language.operators.get(x.operator) or language.casts[first.dtype]
            self._set(x.width, own, form.format(*map(self._at, x.inputs)))


def _wrapped(words: Iterable[str], indent: str) -> str:
    return textwrap.fill(", ".join(words), 100, initial_indent=indent, subsequent_indent=indent)


def _quoted(text: str, unsafe: str, escape: str) -> str:
    """Nothing in a column's name may end its string, or begin a comment."""
    pattern = rf"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069*{unsafe}]|/(?=/)"
    return re.sub(pattern, lambda x: "".join(map(escape.format, x[0].encode())), text)


def to_c(outputs: dict[str, Traced], names: dict[str, list[str]], about: list[str]) -> str:
    program = Program(C, outputs)
    lines = ["/*", *(f" * {line}" for line in about), " */", "#include <math.h>", ""]
    lines += [f"#define MOREC_{key.upper()}_SIZE {len(own)}" for key, own in names.items()]
    for key, own in names.items():
        lines += ["", f"const char *const morec_{key}_names[] = {{"]
        lines += ['    "{}",'.format(_quoted(x, r'"?\\', "\\{:03o}")) for x in own] + ["};"]
    for values, name in program.constants.items():
        lines += [
            f"static const double {name}[] = {{",
            _wrapped(map(_digits, values), "    "),
            "};",
        ]
    lines += ["", "int morec_step(const float *reading, float *memory, float *action)", "{"]
    types = {np.bool_: "int", np.float32: "float", np.float64: "double"}
    lines += ["    int i, j, flag[1];"]
    lines += [f"    {types[x.dtype]} {name}[{x.width}];" for name, x in program.variables.items()]
    lines += [f"    {line}" for line in ["", *program.statements, "return flag[0];"]]
    return "\n".join([*lines, "}", ""])


def to_st(outputs: dict[str, Traced], names: dict[str, list[str]], about: list[str]) -> str:
    program = Program(ST, {x.replace("action", "actions"): own for x, own in outputs.items()})
    types = {np.bool_: "BOOL", np.float32: "REAL", np.float64: "LREAL"}

    def array(name: str, width: int, kind: str, end: str = ";") -> str:
        return f"    {name} : ARRAY[0..{width - 1}] OF {kind}{end}"

    reading, memory = (array(x, len(names[x]), "REAL") for x in ("reading", "memory"))
    action = array("actions", len(names["action"]), "REAL")  # ACTION is a keyword
    lines = ["(*", *(f"   {line}" for line in about), "*)", "FUNCTION_BLOCK MorecController"]
    lines += ["VAR_INPUT", reading, "END_VAR", "VAR_IN_OUT", memory, "END_VAR"]
    lines += ["VAR_OUTPUT", action, "    outside_logs : BOOL;", "END_VAR", "VAR CONSTANT"]
    for key, own in names.items():
        # matiec takes only ASCII, and no length of a string. The usual default length is 80.
        cut = (x.encode()[:LONGEST_NAME].decode(errors="ignore") for x in own)
        texts = ["        '{}'".format(_quoted(x, "'${}\x80-\U0010ffff", "${:02X}")) for x in cut]
        lines += [array(f"{key}_names", len(own), "STRING", " := ["), ",\n".join(texts) + "];"]
    for values, name in program.constants.items():
        lines += [
            array(name, len(values), "LREAL", " := ["),
            _wrapped(map(_digits, values), " " * 8) + "];",
        ]
    lines += ["END_VAR", "VAR", "    i, j : DINT;", array("flag", 1, "BOOL")]
    lines += [array(name, x.width, types[x.dtype]) for name, x in program.variables.items()]
    lines += ["END_VAR", *program.statements, "outside_logs := flag[0];"]
    return "\n".join([*lines, "END_FUNCTION_BLOCK", ""])
