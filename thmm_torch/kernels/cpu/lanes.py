"""A small language for SIMD code: Python arithmetic on `Lanes` writes LLVM instructions.

Python loops and lists unroll while the program is written; `Writer.loop` and `Writer.branch` run in the program.
It calls no maths library, whose `exp` and `log` would not vectorise.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

DOUBLE = ir.DoubleType()
INTEGER = ir.IntType(64)
LOWEST_EXPONENT = -700.0

_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest integer in the low bits
# log 2 in two parts: the first times a whole number is exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_MANTISSA_BITS = 52
_BIAS = 1023
_EXPONENT_MASK = 0x7FF << _MANTISSA_BITS


def _economised(coefficients: list[float], reach: float, degree: int) -> list[float]:
    """Shorten a power series by way of Chebyshev's, which loses least on [-reach, reach]."""
    chebyshev = Polynomial(coefficients).convert(domain=[-reach, reach], kind=Chebyshev)
    return chebyshev.truncate(degree + 1).convert(kind=Polynomial).coef.astype(float).tolist()


_EXP_SERIES = _economised([1 / math.factorial(k) for k in range(16)], math.log(2) / 2, 10)


class Index:
    """A 64-bit integer, the same for all lanes."""

    def __init__(self, writer: "Writer", value: ir.Value) -> None:
        self.writer = writer
        self.value = value

    def _apply(self, instruction: str, other: "Index | int") -> "Index":
        return Index(self.writer, getattr(self.writer.ir, instruction)(self.value, self.writer.index(other).value))

    def __add__(self, other: "Index | int") -> "Index":
        return self._apply("add", other)

    def __sub__(self, other: "Index | int") -> "Index":
        return self._apply("sub", other)

    def __mul__(self, other: "Index | int") -> "Index":
        return self._apply("mul", other)

    def __floordiv__(self, other: "Index | int") -> "Index":
        return self._apply("sdiv", other)

    def test(self, comparison: str, other: "Index | int") -> ir.Value:
        return self.writer.ir.icmp_signed(comparison, self.value, self.writer.index(other).value)

    def where(self, condition: ir.Value, otherwise: "Index | int") -> "Index":
        return Index(self.writer, self.writer.ir.select(condition, self.value, self.writer.index(otherwise).value))

    def at_most(self, limit: "Index | int") -> "Index":
        return self.where(self.test("<", limit), limit)


class Lanes:
    """A float64 for each of several fits."""

    def __init__(self, writer: "Writer", value: ir.Value) -> None:
        self.writer = writer
        self.value = value

    def _apply(self, instruction: str, other: "Lanes | float") -> "Lanes":
        # "contract" allows fused multiply-adds and nothing else, so NaN and infinity keep their meaning.
        emit = getattr(self.writer.ir, instruction)
        return Lanes(self.writer, emit(self.value, self.writer.lanes(other).value, flags=("contract",)))

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._apply("fadd", other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._apply("fsub", other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._apply("fmul", other)

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return self._apply("fdiv", other)

    def test(self, comparison: str, other: "Lanes | float") -> ir.Value:
        """Compare lane by lane. It is false in a lane where either side is NaN."""
        return self.writer.ir.fcmp_ordered(comparison, self.value, self.writer.lanes(other).value)

    def unless(self, condition: ir.Value, instead: "Lanes | float") -> "Lanes":
        return Lanes(self.writer, self.writer.ir.select(condition, self.writer.lanes(instead).value, self.value))

    def at_least(self, limit: "Lanes | float") -> "Lanes":
        return self.unless(self.test("<", limit), limit)

    def at_most(self, limit: "Lanes | float") -> "Lanes":
        return self.unless(self.test(">", limit), limit)

    def reciprocal(self) -> "Lanes":
        return self.writer.lanes(1.0) / self

    def rounded(self) -> "Lanes":
        """Round to the nearest whole number, for magnitudes under 2**51."""
        return (self + _ROUNDER) - _ROUNDER

    def from_integer(self) -> "Lanes":
        """Convert lanes that were read from an array of 64-bit integers, with magnitudes under 2**51."""
        return self._from_bits(self.writer.ir.add(self._bits(), self.writer.lanes(_ROUNDER)._bits())) - _ROUNDER

    def exp(self) -> "Lanes":
        return self.exp_from(LOWEST_EXPONENT)

    def exp_from(self, lowest: float) -> "Lanes":
        """Return the exponential of arguments up to 700, and exactly 0 below `lowest`."""
        return self.bounded_exp().unless(self.test("<", lowest), 0.0)

    def bounded_exp(self) -> "Lanes":
        """Return the exponential of arguments between -700 and 700, right to about one part in 1e15."""
        shifted = self * (1 / math.log(2)) + (_ROUNDER + _BIAS)
        power = shifted - (_ROUNDER + _BIAS)
        rest = self - power * _LN2_HIGH - power * _LN2_LOW
        two_to_power = self._from_bits(self.writer.ir.shl(shifted._bits(), self._integers(_MANTISSA_BITS)))
        return rest.polynomial(_EXP_SERIES) * two_to_power

    def binary_scale(self) -> tuple["Lanes", "Lanes"]:
        """Return 2**-k and k, for the k at which this positive normal number times 2**-k lies in [1, 2)."""
        emit = self.writer.ir
        exponent = emit.and_(self._bits(), self._integers(_EXPONENT_MASK))
        inverse = self._from_bits(emit.sub(self._integers(2 * _BIAS << _MANTISSA_BITS), exponent))
        return inverse, self.split()[1]

    def split(self) -> tuple["Lanes", "Lanes"]:
        """Split a positive normal number into a mantissa in [1, 2) and a power of two."""
        emit = self.writer.ir
        bits = self._bits()
        fraction = emit.and_(bits, self._integers(2**_MANTISSA_BITS - 1))
        mantissa = self._from_bits(emit.or_(fraction, self._integers(_BIAS << _MANTISSA_BITS)))
        exponent = emit.lshr(bits, self._integers(_MANTISSA_BITS))
        shifted = self._from_bits(emit.or_(exponent, self.writer.lanes(_ROUNDER)._bits()))
        return mantissa, shifted - (_ROUNDER + _BIAS)

    def log(self) -> "Lanes":
        """Return the logarithm of positive normal numbers."""
        mantissa, power = self.split()
        ratio = (mantissa - math.sqrt(2)) / (mantissa + math.sqrt(2))
        return (power + 0.5) * math.log(2) + ratio * (ratio * ratio).polynomial([2 / (2 * k + 1) for k in range(10)])

    def polynomial(self, coefficients: list[float]) -> "Lanes":
        """Evaluate a polynomial. Even and odd terms each go by Horner's scheme, which halves the dependent steps."""
        square = self * self

        def horner(terms: list[float]) -> Lanes:
            return reduce(lambda total, term: total * square + term, terms[-2::-1], self.writer.lanes(terms[-1]))

        return horner(coefficients[0::2]) + horner(coefficients[1::2]) * self

    def _integers(self, value: int) -> ir.Value:
        return ir.Constant(ir.VectorType(INTEGER, self.writer.width), [value] * self.writer.width)

    def _bits(self) -> ir.Value:
        return self.writer.ir.bitcast(self.value, ir.VectorType(INTEGER, self.writer.width))

    def _from_bits(self, bits: ir.Value) -> "Lanes":
        return Lanes(self.writer, self.writer.ir.bitcast(bits, self.writer.vector))


class Cell:
    """A variable of the program: `Lanes` that loops and branches can change."""

    def __init__(self, writer: "Writer", initial: Lanes | float = 0.0) -> None:
        self.writer = writer
        self.slot = writer.reserve(writer.vector)
        self.set(initial)

    def get(self) -> Lanes:
        return Lanes(self.writer, self.writer.ir.load(self.slot))

    def set(self, value: Lanes | float) -> None:
        self.writer.ir.store(self.writer.lanes(value).value, self.slot)

    def add(self, value: Lanes) -> None:
        self.set(self.get() + value)


class Array:
    """Memory that the caller owns. Positions count numbers, or whole vectors in `load` and `store`."""

    def __init__(self, writer: "Writer", pointer: ir.Value) -> None:
        self.writer = writer
        self.pointer = pointer

    def _address(self, position: Index | int, kind: ir.Type) -> ir.Value:
        emit = self.writer.ir
        return emit.gep(emit.bitcast(self.pointer, kind.as_pointer()), [self.writer.index(position).value])

    def integer(self, position: Index | int) -> Index:
        return Index(self.writer, self.writer.ir.load(self._address(position, INTEGER)))

    def take_ticket(self) -> Index:
        """Count up the first integer, safely among threads, and return what it was."""
        one = self.writer.index(1).value
        return Index(self.writer, self.writer.ir.atomic_rmw("add", self._address(0, INTEGER), one, "monotonic"))

    def broadcast(self, position: Index | int) -> Lanes:
        emit = self.writer.ir
        vector = self.writer.vector
        width = self.writer.width
        single = emit.insert_element(vector(ir.Undefined), emit.load(self._address(position, DOUBLE)), INTEGER(0))
        return Lanes(self.writer, emit.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), width)(None)))

    def gather(self, positions: Sequence[Index], offset: Index | int) -> Lanes:
        emit = self.writer.ir
        result = self.writer.vector(ir.Undefined)
        for lane, position in enumerate(positions):
            result = emit.insert_element(result, emit.load(self._address(position + offset, DOUBLE)), INTEGER(lane))
        return Lanes(self.writer, result)

    def scatter(self, positions: Sequence[Index], offset: Index | int, value: Lanes) -> None:
        emit = self.writer.ir
        for lane, position in enumerate(positions):
            emit.store(emit.extract_element(value.value, INTEGER(lane)), self._address(position + offset, DOUBLE))

    def load(self, position: Index | int) -> Lanes:
        return Lanes(self.writer, self.writer.ir.load(self._address(position, self.writer.vector), align=8))

    def store(self, position: Index | int, value: Lanes | float) -> None:
        self.writer.ir.store(self.writer.lanes(value).value, self._address(position, self.writer.vector), align=8)

    def add(self, position: Index | int, value: Lanes) -> None:
        self.store(position, self.load(position) + value)


class Writer:
    """Writes one function, `run`, whose only argument is a table of 64-bit integers and addresses."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.vector = ir.VectorType(DOUBLE, width)
        self.module = ir.Module()
        function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), [INTEGER.as_pointer()]), "run")
        self.ir = ir.IRBuilder(function.append_basic_block())
        self.arguments = Array(self, function.args[0])

    def finish(self) -> str:
        self.ir.ret_void()
        return str(self.module)

    def array_at(self, address: Index) -> Array:
        return Array(self, self.ir.inttoptr(address.value, DOUBLE.as_pointer()))

    def local_array(self, vectors: int) -> Array:
        return Array(self, self.reserve(ir.ArrayType(self.vector, max(vectors, 1))))

    def reserve(self, kind: ir.Type) -> ir.Value:
        with self.ir.goto_entry_block():
            return self.ir.alloca(kind)

    def index(self, value: Index | int) -> Index:
        return value if isinstance(value, Index) else Index(self, INTEGER(value))

    def lanes(self, value: Lanes | float) -> Lanes:
        return value if isinstance(value, Lanes) else Lanes(self, self.vector([float(value)] * self.width))

    def cells(self, count: int) -> list[Cell]:
        return [Cell(self) for _ in range(count)]

    def total(self, terms: Sequence[Lanes]) -> Lanes:
        return sum(terms[1:], terms[0]) if terms else self.lanes(0.0)

    def dot(self, left: Sequence[Lanes], right: Sequence[Lanes]) -> Lanes:
        return self.total([a * b for a, b in zip(left, right, strict=True)])

    def both(self, first: ir.Value, second: ir.Value) -> ir.Value:
        return self.ir.and_(first, second)

    def any_lane(self, condition: ir.Value) -> ir.Value:
        mask = ir.IntType(self.width)
        return self.ir.icmp_unsigned("!=", self.ir.bitcast(condition, mask), mask(0))

    def only_if(self, condition: ir.Value) -> Any:
        return self.ir.if_then(condition)

    def branch(self, condition: ir.Value) -> Any:
        """Start an if-else: `with writer.branch(c) as (then, otherwise):`, then `with then:` and `with otherwise:`."""
        return self.ir.if_else(condition)

    @contextmanager
    def loop(self, first: Index | int, stop: Index | int) -> Iterator[Index]:
        counter = self.reserve(INTEGER)
        self.ir.store(self.index(first).value, counter)
        with self.repeat(lambda: Index(self, self.ir.load(counter)), stop) as position:
            yield position
            self.ir.store((position + 1).value, counter)

    @contextmanager
    def repeat(self, next_value: Any, stop: Index | int) -> Iterator[Index]:
        """Run the body for as long as `next_value()` is below `stop`."""
        head, body, after = (self.ir.append_basic_block() for _ in range(3))
        self.ir.branch(head)
        self.ir.position_at_end(head)
        value = next_value()
        self.ir.cbranch(value.test("<", stop), body, after)
        self.ir.position_at_end(body)
        yield value
        self.ir.branch(head)
        self.ir.position_at_end(after)
