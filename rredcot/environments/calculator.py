"""A calculator. It walks the expression's syntax tree, and never runs the model's text as code."""

import ast
import math
import operator
from collections.abc import Callable
from fractions import Fraction

Value = Fraction | float

_MAX_CHARS = 1000
_MAX_BITS = 4096  # Python cannot be interrupted inside one operation on huge integers.
_SPELLINGS = str.maketrans({"^": "**", "×": "*", "·": "*", "÷": "/", "−": "-", "π": "pi"})
_CONSTANTS = {"pi": math.pi, "e": math.e}
_FUNCTIONS: dict[str, Callable[..., Value | int]] = {
    **{name: getattr(math, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan")},
    **{"floor": math.floor, "ceil": math.ceil, "abs": abs, "min": min, "max": max},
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
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            if not math.isfinite(number):
                raise OverflowError
            return _checked(Fraction(repr(number)))
        case ast.Name(id=name) if name in _CONSTANTS:
            return _CONSTANTS[name]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_value(operand)
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _value(operand)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _checked(_OPERATORS[type(op)](_value(left), _value(right)))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in _FUNCTIONS:
            return _checked(_FUNCTIONS[name](*map(_value, arguments)))
    raise ValueError(f"Use only numbers, + - * / // % ^, pi, e and {', '.join(_FUNCTIONS)}.")


def _power(base: Value, exponent: Value) -> Value:
    if isinstance(base, Fraction) and math.fabs(exponent) * (_bits(base) - 1) > _MAX_BITS:
        raise OverflowError
    return base**exponent


def _checked(value: Value | int) -> Value:
    if isinstance(value, complex):
        raise ValueError("The result is not a real number.")
    if isinstance(value, float):
        if not math.isfinite(value):
            raise OverflowError
        return value
    if _bits(Fraction(value)) > _MAX_BITS:
        raise OverflowError
    return Fraction(value)


def _bits(number: Fraction) -> int:
    return max(number.numerator.bit_length(), number.denominator.bit_length())


_OPERATORS: dict[type, Callable[[Value, Value], Value]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: _power,
}
