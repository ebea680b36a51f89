"""What a column's name, or its first cells, say about its role."""

import re
from collections.abc import Sequence

from morec.data import boundaries
from morec.plant.tables.sheets import Sheet
from morec.plant.tables.spec import key_of
from morec.plant.tables.tidy import text_of
from morec.plant.tables.times import holds_times

# Of the columns that mark episodes, the likeliest first. A `done` is also set where time runs out.
DONE = ("done", "dones")
TERMINAL = (
    "terminal", "terminals", "terminated", "terminateds", "terminations", "is_terminal", *DONE,
)  # fmt: skip
CUT_SHORT = (*boundaries.CUT_SHORT, "truncateds")
LAST_ROW, FIRST_ROW, LABEL = boundaries.LAST_ROW, boundaries.FIRST_ROW, boundaries.LABEL
MARKS = (*CUT_SHORT, *LAST_ROW, *FIRST_ROW, *TERMINAL)
TIME_NAME = re.compile(
    r"^(t|ts|tod|clock|elapsed|sec(ond)?s?|minutes?)\b|time(?!outs?$)|date|datum|zeit|stamp"
)
ACTION_WORDS = re.compile(
    r"^[uaq]\d*$|^in$|^(op|co|mv|pwm)\d*$|action|valve|ventil|power|heater|pump|input|cmd|command|duty|"
    r"throttle|damper|volt|torque|force|control|output|drive"
)
STATE_WORDS = re.compile(
    r"^([txy]|pv|ph)\d*$|obs|state|temp|level|press|speed|pos|angle|humid|conc|measur"
)
SET_POINT_WORDS = re.compile(r"^(sp|ref)\d*$|set|soll|target|wanted|desired|reference")
CONTEXT_WORDS = re.compile(
    r"outside|outdoor|ambient|aussen|weather|solar|occup|disturb|radiation|"
    r"irradi|^sun|price|tariff|^wind$|^ext$|^amb$"
)
# These come from outside unless an action moves them. PV is sunshine, or a process value.
LOAD_WORDS = re.compile(r"^pv$|load|demand|feed|inflow|consum")


def says(pattern: re.Pattern[str], name: str) -> bool:
    """Whether the name, or one of its words, fits. A unit in brackets is no word of it."""
    bare = re.sub(r"[\[(].*[\])]", "", name)
    return any(
        pattern.search(key_of(word))
        for word in (bare, *re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", bare))
    )


def named(sheet: Sheet, names: Sequence[str]) -> str | None:
    """The column with the first of these names that any has."""
    columns = {key_of(name): name for name in sheet.names}
    return next((columns[key] for key in map(key_of, names) if key in columns), None)


def next_column(sheet: Sheet, name: str) -> str | None:
    """The column that holds this one's value after the row's action."""
    stem, mark, index = re.fullmatch(r"(.*?)([_\[]?)((?<=[_\[])\d+\]?)?", name).groups("")  # type: ignore[union-attr]
    usual = [f"next_{name}", f"next.{name}", f"{name}_next", f"{stem}_next{mark}{index}"]
    return named(sheet, usual + [f"new_{name}"] * (stem == "obs"))  # RLlib's


def time_columns(sheet: Sheet) -> tuple[str | None, str | None]:
    """The likeliest column of times, and that of their dates if they are only times of day."""
    stamped = [name for name in sheet.names if holds_times(sheet, name)]
    called = [
        n
        for n in sheet.names
        if TIME_NAME.search(n.casefold()) and not n.startswith("T ") and n != "T"
    ]
    first = {
        name: text_of(sheet.column(name)[:20]).max() if len(sheet.cells) else ""
        for name in stamped + called
    }
    dates = [
        n
        for n, cell in first.items()
        if re.fullmatch(r"(\d+[-/.]\w+[-/.]\d+|\d{8})( 00:00:00)?", cell)
    ]
    clocks = [
        name
        for name, cell in first.items()
        if re.fullmatch(r"\d\d?:\d\d[\d:.,]*( ?[A-Za-z]+)*", cell)
        or (re.fullmatch(r"\d{1,6}", cell) and key_of(name) in ("time", "zeit", "uhrzeit"))
    ]
    if dates and clocks and (clocks[0] in stamped or dates[0] not in stamped):
        return clocks[0], dates[0]
    return next(
        (name for name in [*stamped, *called] if name not in dates), next(iter(dates), None)
    ), None
