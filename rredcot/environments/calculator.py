"""A calculator. It walks the expression's syntax tree, and never runs the model's text as code."""

import ast
import math
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

# Numbers stay exact until a function such as `sqrt` makes a float of them.
Value = Fraction | float

_MAX_CHARS = 1000
_MAX_BITS = 4096  # Python cannot be interrupted inside one operation on huge integers.
_SPELLINGS = str.maketrans({"^": "**", "×": "*", "·": "*", "÷": "/", "−": "-", "π": "pi"})
_MATH_FUNCTIONS = "sqrt", "exp", "log", "sin", "cos", "tan", "floor", "ceil"
_FUNCTIONS = {name: getattr(math, name) for name in _MATH_FUNCTIONS}
_FUNCTIONS |= {"abs": abs, "min": min, "max": max}
_OPERATORS: dict[type, Callable] = {
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}


def calculator(expression: str) -> str:
    """Work out an arithmetic expression.

    Args:
        expression: Numbers with + - * / ^ and brackets, such as (3 + 4) * 12.5
    """
    text = str(expression).translate(_SPELLINGS).strip()
    if len(text) > _MAX_CHARS:
        raise ValueError(f"The expression is longer than {_MAX_CHARS} characters.")
    try:
        value = _value(ast.parse(text, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError("That is not an arithmetic expression.") from None
    except ZeroDivisionError:
        raise ValueError("Division by zero.") from None
    except OverflowError:
        raise ValueError("The result is too large.") from None
    is_whole = isinstance(value, Fraction) and value.denominator == 1
    return str(value) if is_whole else f"{float(value):.12g}"


def _value(node: ast.expr) -> Value:
    match node:
        case ast.Constant(number) if type(number) in (int, float):
            return Fraction(str(_checked(number)))  # 0.1 is a tenth, not the float nearest to it.
        case ast.Name("pi" | "e" as name):
            return getattr(math, name)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(operand))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            a, b = _value(left), _value(right)
            if isinstance(op, ast.Pow) and math.fabs(b) * (_bits(a) - 1) > _MAX_BITS:
                raise OverflowError
            return _checked(_OPERATORS[type(op)](a, b))
        case ast.Call(ast.Name(name), arguments, keywords=[]) if name in _FUNCTIONS:
            return _checked(_FUNCTIONS[name](*map(_value, arguments)))
    raise ValueError(f"Use only numbers, + - * / // % ^, pi, e and {', '.join(_FUNCTIONS)}.")


def _checked(value: Any) -> Value:
    if isinstance(value, complex):
        raise ValueError("The result is not a real number.")
    if abs(value) == math.inf or _bits(value) > _MAX_BITS:
        raise OverflowError
    return Fraction(value) if isinstance(value, int) else value


def _bits(value: Value) -> int:
    """Return the size of an exact number. A float counts as 0, since it cannot grow."""
    return 0 if isinstance(value, float) else max(map(int.bit_length, value.as_integer_ratio()))
