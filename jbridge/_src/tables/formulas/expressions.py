"""One piece of a formula's code: which names it reads, and how it is run.

It is Python, but for three things. Arithmetic is in floats, `&`, `|` and `~` are logical, and a
part that sums up the rows, such as `x.mean()`, keeps the value that it had in the fit.
"""

import ast
import builtins
import copy
import dataclasses
import inspect
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jbridge._src.tables.formulas import statistics, transforms
from jbridge._src.tables.formulas.grammar import QUOTED

Series = Mapping[str, Any]  # pandas', by name
_SCOPES = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
_FOR_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_LOGICAL = ast.BitAnd | ast.BitOr


@dataclasses.dataclass(frozen=True)
class Expression:
    text: str
    tree: ast.expr  # in which a name may be any text
    variables: tuple[str, ...]  # the names that are columns

    @classmethod
    def parse(cls, text: str, is_column: Callable[[str], bool]) -> "Expression":
        code = re.sub(QUOTED, lambda x: f"Q({x[0][1:-1]!r})" if x[0][0] == "`" else x[0], text)
        try:
            tree = _Naming(is_column).visit(ast.parse(code, mode="eval").body)
        except SyntaxError as error:
            raise ValueError(f"The formula's {text} cannot be read: {error}") from None
        return cls(text, tree, tuple(x for x in _values_in(tree) if is_column(x)))

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(name, ast.Name(name, ast.Load()), (name,))

    @property
    def column(self) -> str | None:
        """Its name, if that is all that it is."""
        return self.variables[0] if isinstance(self.tree, ast.Name) and self.variables else None

    @property
    def function(self) -> str | None:
        """The name of what it calls last."""
        return getattr(self.tree.func, "id", None) if isinstance(self.tree, ast.Call) else None

    @property
    def compared(self) -> set[str]:
        """The variables that it compares as they stand."""
        nodes = [x for x in ast.walk(self.tree) if isinstance(x, ast.Compare)]
        sides = [x for node in nodes for x in (node.left, *node.comparators)]
        sides += [x.value for x in ast.walk(self.tree) if getattr(x, "attr", "") == "isin"]  # type: ignore[attr-defined]
        return {x.id for x in sides if isinstance(x, ast.Name)} & set(self.variables)

    @property
    def fills_missing(self) -> bool:
        names = {x.attr for x in ast.walk(self.tree) if isinstance(x, ast.Attribute)}
        return bool(names & _FOR_MISSING)

    def arguments(self) -> dict[int | str | None, "Expression"]:
        """Those of `function`, by place or by keyword."""
        assert isinstance(self.tree, ast.Call)
        nodes = [*enumerate(self.tree.args), *((x.arg, x.value) for x in self.tree.keywords)]
        return {key: Expression(ast.unparse(x), x, self._reads(x)) for key, x in nodes}

    def needs(self, context: Mapping[str, Any]) -> dict[str, Any]:
        """Only what it names, so that a posterior does not hold all of its caller's variables."""
        calls = (x.func for x in ast.walk(self.tree) if isinstance(x, ast.Call))
        functions = [x.id for x in calls if isinstance(x, ast.Name) and callable(context.get(x.id))]
        # `from math import log` was not meant for columns, which it cannot take.
        scalar = {x for x in transforms.offered() if context.get(x) is vars(math).get(x)}
        functions = [x for x in functions if x not in scalar]
        values = [x for x in _values_in(self.tree) if x not in (*self.variables, "np")]
        return {name: context[name] for name in (*functions, *values) if name in context}

    def learn(self, series: Series, context: Mapping[str, Any], state: dict[str, Any]) -> None:
        """Put in `state` what it takes from these rows."""
        self.compiled(context, state)(series)  # which fills the transforms' own
        num_rows, nodes = len(next(iter(series.values()), ())), list(_parts(self.tree))
        while nodes:
            if isinstance(node := nodes.pop(), ast.Name) or not self._reads(node):
                continue
            try:
                value = Expression("", node, self.variables).compiled(context, state)(series)
            except Exception:  # in a branch that was not taken, or a part such as *x
                value = None
            if (packed := statistics.pack(value, num_rows)) is None:
                nodes += _parts(node)
            else:
                state["statistics"][ast.unparse(node)] = packed

    def compiled(self, context: Mapping[str, Any], state: Any) -> Callable[[Series], Any]:
        meaning = _Meaning(self, context, state)
        tree = ast.Expression(meaning.visit(copy.deepcopy(self.tree)))
        code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
        names = transforms.offered() | transforms.CONSTANTS | dict(context) | meaning.bound
        return lambda series: eval(code, names | {x: each.copy() for x, each in series.items()})

    def _reads(self, node: ast.expr) -> tuple[str, ...]:
        return tuple(x for x in _values_in(node) if x in self.variables)


class _Naming(ast.NodeTransformer):
    """Makes one name of Q("sepal width"), and of Sepal.Width."""

    def __init__(self, is_column: Callable[[str], bool]) -> None:
        self.is_column = is_column

    def visit_Call(self, node: ast.Call) -> Any:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return ast.Name(name, ast.Load())
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        if self.is_column(name := ast.unparse(node)):
            return ast.Name(name, ast.Load())
        return self.generic_visit(node)


class _Meaning(ast.NodeTransformer):
    """Rewrites a tree by the module's three rules. What it adds is `bound` to names of its own."""

    def __init__(self, expression: Expression, context: Mapping[str, Any], state: Any) -> None:
        self.expression, self.context, self.state = expression, context, state
        self.bound: dict[str, Any] = {}

    def visit(self, node: Any) -> Any:
        if isinstance(node, ast.expr) and (key := ast.unparse(node)) in self.state["statistics"]:
            return self._bind(statistics.unpack(self.state["statistics"][key]))
        return super().visit(node)

    def visit_Name(self, node: ast.Name) -> Any:
        if node.id in transforms.WITHDRAWN and node.id not in (
            *self.expression.variables,
            *self.context,
        ):
            raise NameError(f"{node.id} is not offered. {transforms.WITHDRAWN[node.id]}")
        return node

    def visit_Call(self, node: ast.Call) -> Any:
        key, states = ast.unparse(node), self.state["transforms"]

        def call(function: Any, /, *arguments: Any, **options: Any) -> Any:
            if transforms.remembers(function):
                options["_state"] = states.setdefault(key, {})
            return function(*arguments, **options)

        if isinstance(node.func, ast.Name):  # which no column or number hides
            node.func = self._function(node.func)
        self.generic_visit(node)
        return ast.Call(self._bind(call), [node.func, *node.args], node.keywords)

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        if isinstance(node.op, ast.BitXor):
            raise TypeError("For a power write **, and for an exclusive or write !=.")
        read = _as_truth if isinstance(node.op, _LOGICAL) else _as_float
        if isinstance(node.op, ast.Mult):
            read = _as_multiplier
        return ast.BinOp(self._through(read, node.left), node.op, self._through(read, node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        read = _as_truth if isinstance(node.op, ast.Invert) else _as_float
        return ast.UnaryOp(node.op, self._through(read, node.operand))

    def visit_Compare(self, node: ast.Compare) -> Any:
        if any(
            isinstance(getattr(x, "op", None), _LOGICAL) for x in (node.left, *node.comparators)
        ):
            raise TypeError("Python takes & and | before a comparison. Write (a > 1) & (b < 2).")
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        if isinstance(node.slice, ast.Slice | ast.Tuple) or not self.expression._reads(node.slice):
            return self.generic_visit(node)
        read = _as_mask if self.expression._reads(node.value) else _as_places
        return ast.Subscript(self.visit(node.value), self._through(read, node.slice), node.ctx)

    def _function(self, node: ast.Name) -> ast.Name:
        for names in (self.context, transforms.offered(), vars(builtins)):
            if callable(names.get(node.id)):
                return self._bind(names[node.id])
        return node

    def _through(self, function: Callable[[Any], Any], node: ast.expr) -> ast.Call:
        return ast.Call(self._bind(function), [self.visit(node)], [])

    def _bind(self, value: Any) -> ast.Name:
        self.bound[name := f"<{len(self.bound)}>"] = value
        return ast.Name(name, ast.Load())


def _kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "")


def _as_float(value: Any) -> Any:
    """Or else True + True would be True."""
    return value.astype(float) if _kind(value) in ("b", "i", "u") else value


def _as_multiplier(value: Any) -> Any:
    if _kind(value) == "O" and any(isinstance(x, str) for x in value):  # Python would repeat it
        raise TypeError("Text cannot be multiplied.")
    return _as_float(value)


def _as_truth(value: Any) -> Any:
    if not np.isin(value, (0, 1)).all():
        raise TypeError("&, | and ~ take what is true or false, or 1 or 0.")
    return np.not_equal(value, 0)


def _as_mask(value: Any) -> Any:
    return _as_truth(value) if _kind(value) == "f" and np.ndim(value) else value


def _as_places(value: Any) -> Any:
    return value.astype(int) if _kind(value) == "f" and not np.any(value % 1) else value


def _parts(node: ast.AST) -> Iterator[ast.expr]:
    """Its children that can be run by themselves."""
    for child in () if isinstance(node, _SCOPES) else ast.iter_child_nodes(node):
        yield from [child] if isinstance(child, ast.expr) else _parts(child)


def _values_in(tree: ast.expr) -> list[str]:
    """Its names, but for those that it calls."""
    called = {id(x.func) for x in ast.walk(tree) if isinstance(x, ast.Call)}
    names = (x for x in ast.walk(tree) if isinstance(x, ast.Name) and id(x) not in called)
    return list(dict.fromkeys(x.id for x in names))


def callers_names() -> dict[str, Any]:
    """Those of the nearest caller outside this package."""
    frame = inspect.currentframe()
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("jbridge."):
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals} if frame else {}


class Names(dict[str, Any]):
    """What a formula's code uses. A module among them is pickled as its name."""
