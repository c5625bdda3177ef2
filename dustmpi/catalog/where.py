"""The expression of --where. Python's parser makes a tree of it, and this module walks that: none is run.

As in SQL, a comparison with a missing value is neither true nor false, and only true rows are kept.
"""

import ast
import re
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from dustmpi.catalog.numbers import NumberReader, words
from dustmpi.catalog.sheet import Cells, column_named, masked_column
from dustmpi.errors import DustError
from dustmpi.spelling import nearest_or_all
from dustmpi.units import Array

_COMPARISONS: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
}
_BOOLEANS = {"true": "1", "t": "1", "false": "0", "f": "0"}
_LOOKALIKES = str.maketrans("−–‘’“”\u00a0\n\r\t", "--''\"\"    ")
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`[^`]+`|<>|\w+|[^ -~]|#""")
_WORDS = {"and": "and", "or": "or", "not": "not", "true": "True", "false": "False", "<>": "!=", "#": "?"}
_LONGEST = 2000  # characters
_EXACT = 2**53  # the whole numbers that a float holds
_GRAMMAR = (
    "Compare with <, <=, >, >=, == or !=, and join with and, or, not. Values may use + - * / and abs(). Put "
    "text in quotes, and a column with an unusual name in `backticks`."
)


class Truth(NamedTuple):
    """Where a condition is known to hold, and where to fail."""

    holds: Array
    fails: Array


class Where:
    """A parsed condition. `names` are the columns that it reads, as typed."""

    def __init__(self, text: str) -> None:
        self.text = normalize("NFC", text).translate(_LOOKALIKES).strip()
        if not 0 < len(self.text) <= _LONGEST:
            raise DustError(f'--where takes a condition of up to {_LONGEST:,} characters, as "ruwe < 1.4".')
        self._places: dict[str, ast.expr] = {}
        try:
            self._tree = ast.parse(_TOKEN.sub(_for_python, self.text), mode="eval").body
            self._condition(self._tree, self._note_column)  # on no rows, which checks the grammar
        except SyntaxError as error:
            place = min((error.offset or len(self.text) + 1) - 1, len(self.text))
            raise self._error(place, place + 1, f"cannot be read from here on. {_GRAMMAR}") from None
        except (RecursionError, MemoryError):
            raise DustError("--where is nested too deeply. Write it more simply.") from None
        if not self._places:
            raise self._at(self._tree, 'names no column. Write it as "ruwe < 1.4".')
        self.names = list(self._places)

    def columns_in(self, present: Sequence[str]) -> dict[str, str]:
        """For each of the `names`, the column that it means: that very one, or its like in another case."""
        found = {}
        for name, node in self._places.items():
            if (column := column_named(name, present)) is None:
                raise self._at(node, f"names no column. {nearest_or_all(name, present, 'columns')}")
            found[name] = column
        return found

    def judge(self, cells: Cells, columns: dict[str, str], decimal: str, first_row: int) -> Truth:
        """Of some rows of a table, given its `columns_in` and its decimal mark."""

        def read(node: ast.expr, as_text: bool) -> Array:
            name = columns[self._name(node)]
            column = masked_column(cells, name)
            if np.ndim(column) != 1:
                raise self._at(node, f"has several values in a row. Name one, as {name}[0].")
            if not as_text:
                return _numbers(column, NumberReader(name, decimal), first_row)
            if column.dtype.kind in "fiu" and np.isfinite(column).any():
                raise self._at(node, "holds numbers, and is compared with text. Leave out the quotes.")
            return words(column).astype(str)

        with np.errstate(all="ignore"):
            return self._condition(self._tree, read)

    def _condition(self, node: ast.expr, read: Callable[[ast.expr, bool], Array]) -> Truth:
        match node:
            case ast.BoolOp(ast.And(), parts):
                return reduce(_both, (self._condition(part, read) for part in parts))
            case ast.BoolOp(ast.Or(), parts):
                return _opposite(reduce(_both, (_opposite(self._condition(part, read)) for part in parts)))
            case ast.UnaryOp(ast.Not(), part):
                return _opposite(self._condition(part, read))
            case ast.Compare(first, signs, others) if all(type(sign) in _COMPARISONS for sign in signs):
                pairs = zip([first, *others], signs, others, strict=False)
                return reduce(_both, (self._comparison(*pair, read) for pair in pairs))
            case ast.Name() | ast.Attribute() | ast.Subscript():
                flags = read(node, False)
                if np.isin(flags[np.isfinite(flags)], (0, 1)).all():
                    return Truth(flags == 1, flags == 0)
        raise self._at(node, f"is not a condition. {_GRAMMAR}")

    def _comparison(
        self, left: ast.expr, sign: ast.cmpop, right: ast.expr, read: Callable[[ast.expr, bool], Array]
    ) -> Truth:
        if any(map(_is_text, (left, right))):
            sides = [
                np.array(self._typed(side)[1:-1]) if _is_text(side) else read(side, True)
                for side in (left, right)
            ]
            present = [side != "" for side in sides if side.ndim]
        else:
            sides = [self._value(side, read) for side in (left, right)]
            present = [~np.isnan(side) for side in sides if np.ndim(side)]
            for node, number, other in zip((left, right), sides, sides[::-1], strict=True):
                if (
                    isinstance(number, int)
                    and number > _EXACT
                    and np.size(other)
                    and np.asarray(other).dtype.kind == "f"
                ):
                    raise self._at(
                        node, "has too many digits for this file's numbers. Cut on another column."
                    )
        holds = _COMPARISONS[type(sign)](*sides)
        return Truth(*(reduce(np.logical_and, present, each) for each in (holds, ~holds)))

    def _value(self, node: ast.expr, read: Callable[[ast.expr, bool], Array]) -> Any:
        """A number stays Python's, so that beside a column of float32, 1.4 is that column's 1.4."""
        match node:
            case ast.Constant(int() | float() as number) if abs(number) < 2**63 or isinstance(number, float):
                return number
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, part):
                return self._value(part, read) * (-1.0 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                with np.errstate(all="ignore"):
                    return _ARITHMETIC[type(sign)](
                        self._value(left, read), self._value(right, read), dtype=float
                    )
            case ast.Call(ast.Name("abs" | "ABS"), [part], []):
                return abs(self._value(part, read))
            case ast.Name() | ast.Attribute() | ast.Subscript():
                return read(node, False)
        raise self._at(node, f"is not a number or a column. {_GRAMMAR}")

    def _note_column(self, node: ast.expr, as_text: bool) -> Array:
        self._places.setdefault(self._name(node), node)
        return np.empty(0, str if as_text else float)

    def _name(self, node: ast.expr) -> str:
        match node:
            case ast.Name():
                return self._typed(node).strip("`")
            case ast.Attribute(table):
                return f"{self._name(table)}.{self._typed(node).rpartition('.')[2].strip()}"
            case ast.Subscript(array, ast.Constant(int() as index)):
                return f"{self._name(array)}[{index}]"
        raise self._at(node, f"is not a column. {_GRAMMAR}")

    def _typed(self, node: ast.expr) -> str:
        return self.text[node.col_offset : node.end_col_offset]

    def _at(self, node: ast.expr, complaint: str) -> DustError:
        return self._error(node.col_offset, node.col_offset + len(self._typed(node)), complaint)

    def _error(self, start: int, stop: int, complaint: str) -> DustError:
        marks = " " * start + "^" * (stop - start)
        return DustError(f"the marked part of --where {complaint}\n    {self.text}\n    {marks}")


def all_of(conditions: Sequence[str]) -> str | None:
    """The text of one condition for several."""
    return " and ".join(f"({text})" if len(conditions) > 1 else text for text in conditions) or None


def _for_python(token: re.Match[str]) -> str:
    """In ASCII and of the same length, so that places in the tree are places in the text."""
    text = token[0]
    if text[0] in "'\"":
        return "'" + "_" * (len(text) - 2) + "'"
    if text[0] == "`" or (text.isidentifier() and not text.isascii()):
        return "_" * len(text)
    return _WORDS.get(text.lower(), text if text.isascii() else "?" * len(text))


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _both(first: Truth, second: Truth) -> Truth:
    return Truth(first.holds & second.holds, first.fails | second.fails)


def _opposite(truth: Truth) -> Truth:
    return Truth(truth.fails, truth.holds)


def _numbers(column: Any, reader: NumberReader, first_row: int) -> Array:
    """In their own type, if they have one. NaN where they are missing."""
    if column.dtype.kind not in "bfiu":
        return reader.read(
            np.array([_BOOLEANS.get(text.lower(), text) for text in words(column)], object), first_row
        )
    values = np.asarray(column)
    return np.where(column.mask, np.nan, values) if np.ma.is_masked(column) else values
