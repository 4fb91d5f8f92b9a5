"""A stand-in for sympy's `parse_expr` that reads constants and never calls `eval`."""

import ast
import operator
import re
from typing import Any

import sympy

_NUMERAL = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


class EvalRefused(BaseException):
    """Not an `Exception`, which the libraries would swallow and call the answer wrong."""


def parse_constant(text: str, *args: Any, **kwargs: Any) -> Any:
    """Read the LaTeX parser's numerals, and the `(1+sqrt(5))/2` that `nsimplify` writes."""
    if _NUMERAL.fullmatch(text):
        return sympy.Integer(int(text)) if text.lstrip("+-").isdigit() else sympy.Float(text)
    return _value(ast.parse(text, mode="eval").body)


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(int(number)):
            return sympy.Integer(number)
        case ast.UnaryOp(ast.USub(), operand):
            return -_value(operand)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(left), _value(right))
        case ast.Call(ast.Name("sqrt" | "exp" | "log" as name), [argument], []):
            return getattr(sympy, name)(_value(argument))
    raise EvalRefused(f"not a constant: {ast.unparse(node)}")
