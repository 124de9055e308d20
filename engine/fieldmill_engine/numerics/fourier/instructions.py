"""Steps on whole vectors of complex numbers, for kernels, in LLVM's portable form.

Numba's own vectorizer neither keeps a butterfly in registers nor transposes. A vector here is one
cache line, and LLVM cuts it to the registers that the processor has. Every lane sees the same
arithmetic, so a line's bits do not depend on the lines beside it.

The arguments are pointers to real numbers, and count in those.
"""

from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fieldmill_engine.numerics.fourier.butterflies import RADICES, butterfly
from fieldmill_engine.numerics.fourier.stages import VECTOR_BYTES

_FUSED = ("contract",)


def _width(pointer: Any) -> int:
    return int(8 * VECTOR_BYTES // pointer.dtype.bitwidth)


class _Memory:
    """Emits the loads and stores of one precision."""

    def __init__(self, context: Any, builder: Any, pointer: Any) -> None:
        self.builder, self.width = builder, _width(pointer)
        self.real = context.get_value_type(pointer.dtype)

    def offset(self, pointer: Any, step: Any, times: int = 1) -> Any:
        return self.builder.gep(pointer, [self.builder.mul(step, step.type(times))])

    def read(self, pointer: Any) -> "_Vector":
        return _Vector(self, self._read(pointer, self.width))

    def repeated(self, pointer: Any, start: int) -> "_Vector":
        """Two numbers, in every lane."""
        two = self._read(self.builder.gep(pointer, [cgutils.intp_t(start)]), 2)
        return _Vector(self, two).picked([0, 1] * (self.width // 2))

    def doubled(self, pointer: Any) -> "_Vector":
        """A real number for each lane, in both of its parts."""
        half = self._read(pointer, self.width // 2)
        return _Vector(self, half).picked([part // 2 for part in range(self.width)])

    def constant(self, real: float, imaginary: float) -> "_Vector":
        numbers = [float(real), float(imaginary)] * (self.width // 2)
        return _Vector(self, ir.Constant(ir.VectorType(self.real, self.width), numbers))

    def write(self, pointer: Any, vector: "_Vector") -> None:
        self.builder.store(vector.value, self._cast(pointer, self.width), align=4)

    def _read(self, pointer: Any, count: int) -> Any:
        return self.builder.load(self._cast(pointer, count), align=4)

    def _cast(self, pointer: Any, count: int) -> Any:
        return self.builder.bitcast(pointer, ir.VectorType(self.real, count).as_pointer())


@dataclass(frozen=True)
class _Vector:
    """Real and imaginary parts alternate."""

    memory: _Memory
    value: Any

    def __add__(self, other: "_Vector") -> "_Vector":
        return self._with(self.memory.builder.fadd, other)

    def __sub__(self, other: "_Vector") -> "_Vector":
        return self._with(self.memory.builder.fsub, other)

    def __mul__(self, factor: complex) -> "_Vector":
        if factor == 1:
            return self
        real, imaginary, constant = factor.real, factor.imag, self.memory.constant
        if not imaginary:
            return self.scaled(constant(real, real))
        turned = self.swapped().scaled(constant(-imaginary, imaginary))
        return turned + self * real if real else turned

    def twiddled(self, table: Any, index: int) -> "_Vector":
        """Times an entry of a table in the form of `stages.twiddles`."""
        cosines, sines = (self.memory.repeated(table, 4 * index + part) for part in (0, 2))
        return self.scaled(cosines) + self.swapped().scaled(sines)

    def scaled(self, other: "_Vector") -> "_Vector":
        """Part by part."""
        return self._with(self.memory.builder.fmul, other)

    def conjugate(self) -> "_Vector":
        return self.scaled(self.memory.constant(1, -1))

    def swapped(self) -> "_Vector":
        return self.picked([part ^ 1 for part in range(self.memory.width)])

    def picked(self, parts: list[int], other: "_Vector | None" = None) -> "_Vector":
        """The parts of `other` are counted on from its own."""
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(parts)), parts)
        value = self.memory.builder.shuffle_vector(self.value, (other or self).value, mask)
        return _Vector(self.memory, value)

    def _with(self, operation: Any, other: "_Vector") -> "_Vector":
        return _Vector(self.memory, operation(self.value, other.value, flags=_FUSED))


def _transposed(vectors: list[_Vector]) -> list[_Vector]:
    """A square of complex numbers. Each round exchanges one bit of the row and of the lane."""
    count, out = len(vectors), list(vectors)
    for bit in (1 << power for power in range(count.bit_length() - 1)):
        low = [lane - bit + count if lane & bit else lane for lane in range(count)]
        halves = [[2 * (n + more) + part for n in low for part in (0, 1)] for more in (0, bit)]
        for row in (row for row in range(count) if not row & bit):
            a, b = out[row], out[row + bit]
            out[row], out[row + bit] = (a.picked(parts, b) for parts in halves)
    return out


def _instruction(emit: Any, *arguments: Any) -> Any:
    """What an intrinsic returns. Its first argument tells the precision."""
    kinds = [types.intp if isinstance(each, types.Integer) else each for each in arguments]

    def code(context: Any, builder: Any, _: Any, values: Any) -> Any:
        emit(_Memory(context, builder, arguments[0]), *values)
        return context.get_dummy_value()

    return types.void(*kinds), code


@intrinsic
def start_of(_: Any, array: Any) -> Any:
    """The caller keeps the array alive."""

    def code(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), code


@intrinsic
def after(_: Any, pointer: Any, count: Any) -> Any:
    return pointer(pointer, types.intp), lambda _, builder, __, x: builder.gep(x[0], x[1:])


@intrinsic
def width_of(_: Any, pointer: Any) -> Any:
    """The real numbers in a vector, as a constant."""
    return types.intp(pointer), lambda *_: cgutils.intp_t(_width(pointer))


@intrinsic
def copy(_: Any, source: Any, target: Any) -> Any:
    return _instruction(lambda memory, a, b: memory.write(b, memory.read(a)), source, target)


@intrinsic
def clear(_: Any, target: Any) -> Any:
    return _instruction(lambda memory, at: memory.write(at, memory.constant(0, 0)), target)


@intrinsic
def weigh(_: Any, source: Any, weights: Any, target: Any) -> Any:
    def emit(memory: _Memory, source: Any, weights: Any, target: Any) -> None:
        memory.write(target, memory.read(source).scaled(memory.doubled(weights)))

    return _instruction(emit, source, weights, target)


def _rows(memory: _Memory, first: Any, step: Any, last: Any) -> list[Any]:
    """One for each lane. Lanes beyond the `last` row repeat it, and so write the same values."""
    builder, rows = memory.builder, []
    for lane in map(cgutils.intp_t, range(memory.width // 2)):
        row = builder.select(builder.icmp_signed("<", lane, last), lane, last)
        rows.append(memory.offset(first, builder.mul(row, step)))
    return rows


@intrinsic
def gather(_: Any, rows: Any, step: Any, last: Any, panel: Any) -> Any:
    """A vector of each row, to as many points of a panel."""

    def emit(memory: _Memory, rows: Any, step: Any, last: Any, panel: Any) -> None:
        vectors = [memory.read(row) for row in _rows(memory, rows, step, last)]
        for point, vector in enumerate(_transposed(vectors)):
            memory.write(memory.offset(panel, step.type(memory.width), point), vector)

    return _instruction(emit, rows, step, last, panel)


@intrinsic
def scatter(_: Any, panel: Any, places: Any, rows: Any, step: Any, last: Any, add: Any) -> Any:
    """The reverse, from the points that are at these places of the panel. It may `add` them."""

    def emit(memory: _Memory, panel: Any, places: Any, first: Any, *more: Any) -> None:
        builder, rows = memory.builder, _rows(memory, first, *more[:2])
        points = (builder.load(builder.gep(places, [cgutils.intp_t(n)])) for n in range(len(rows)))
        vectors = _transposed([memory.read(memory.offset(panel, at)) for at in points])
        with builder.if_else(more[2]) as branches:
            for branch, adding in zip(branches, (True, False), strict=True):
                with branch:  # All are read before any is written, since rows may repeat.
                    pairs = zip(rows, vectors, strict=True)
                    for row, new in [(r, v + memory.read(r) if adding else v) for r, v in pairs]:
                        memory.write(row, new)

    return _instruction(emit, panel, places, rows, step, last, add)


@intrinsic
def mirror(_: Any, near: Any, far: Any, twiddle: Any, scale: Any) -> Any:
    """With S = a + conj b and D = w·(a − conj b): a becomes s·(S + D), and b s·conj(S − D)."""

    def emit(memory: _Memory, near: Any, far: Any, twiddle: Any, scale: Any) -> None:
        a, b, s = memory.read(near), memory.read(far).conjugate(), memory.repeated(scale, 0)
        total, turned = a + b, (a - b).twiddled(twiddle, 0)
        memory.write(far, (total - turned).scaled(s).conjugate())
        memory.write(near, (total + turned).scaled(s))

    return _instruction(emit, near, far, twiddle, scale)


@intrinsic
def stage(_: Any, panel: Any, blocks: Any, radix: Any, span: Any, twiddles: Any) -> Any:
    """Decimation in frequency, in place: split each block into `radix` transforms of `span`."""

    def emit(memory: _Memory, panel: Any, blocks: Any, radix: Any, span: Any, table: Any) -> None:
        builder = memory.builder
        step, zero = builder.mul(span, span.type(memory.width)), span.type(0)

        def one(first: Any, size: int, twiddles: Any = None) -> None:
            places = [memory.offset(first, step, n) for n in range(size)]
            for n, value in enumerate(butterfly([memory.read(place) for place in places])):
                turn = n and twiddles is not None
                memory.write(places[n], value.twiddled(twiddles, n - 1) if turn else value)

        for size in RADICES:
            chosen = builder.icmp_signed("==", radix, radix.type(size))
            with cgutils.for_range(builder, builder.select(chosen, blocks, zero)) as block:
                first = memory.offset(panel, builder.mul(block.index, step), size)
                one(first, size)
                with cgutils.for_range(builder, span, span.type(1)) as point:
                    twiddles = memory.offset(table, point.index, 4 * (size - 1))
                    one(memory.offset(first, point.index, memory.width), size, twiddles)

    return _instruction(emit, panel, blocks, radix, span, twiddles)
