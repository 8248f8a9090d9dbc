"""Translates one PTX instruction to C. runtime.c defines the types and the helpers."""

import re

SPECIAL_REGISTERS = {"%tid.x": "tid", "%ntid.x": "ntid", "%ctaid.x": "ctaid", "%nctaid.x": "nctaid"}
OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%"}
OPERATORS |= {"and": "&", "or": "|", "xor": "^"}
COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
COMPARISONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
# These change the result of arithmetic in ways that C does not have.
UNKNOWN_MODIFIERS = {"approx", "full", "ftz", "rz", "rm", "rp", "sat", "cc"}


class UnknownInstruction(NotImplementedError):
    pass


def bits_of(kind):
    return 8 if kind == "pred" else int(kind[1:])


def _widest(kind):
    """The type in which a loaded or converted number fills its whole register."""
    return kind if kind.startswith("f") else f"{kind[0]}64"


def _items(vector):
    return vector.strip("{}").replace(" ", "").split(",")


class Instruction:
    """Operand 0 is the target, except in a store. `shared` has the shared variables' offsets."""

    def __init__(self, opcode, operands, shared):
        self.text, self.shared = f"{opcode} {operands}", shared
        # CUDA's logarithm starts from a rough reciprocal, for which the exact one will do.
        opcode = opcode.replace("rcp.approx.ftz.f64", "rcp.rn.f64")
        self.name, *self.modifiers = opcode.split(".")
        self.kind = self.modifiers[-1] if self.modifiers else ""
        self.is_float = self.kind.startswith("f")
        self.operands = [item.strip() for item in re.findall(r"\s*\{[^}]*\}|[^,]+", operands)]

    def as_c(self):
        return TRANSLATIONS.get(self.name, _arithmetic)(self)

    def require(self, is_known):
        if not is_known:
            raise UnknownInstruction(self.text)

    def value(self, operand, kind):
        if operand in SPECIAL_REGISTERS:
            return SPECIAL_REGISTERS[operand]
        if operand.startswith(("%", "!%")):
            return f"{operand.replace('%', 'r_')}.{kind}"
        if operand.startswith(("0d", "0f")):
            return f"(Register){{.u64 = 0x{operand[2:]}ull}}.{kind}"
        if operand in self.shared:
            return str(self.shared[operand])
        return f"(pred)({operand} != 0)" if kind == "pred" else f"({kind})({operand})"

    def source(self, position, kind=None):
        return self.value(self.operands[position], kind or self.kind)

    def assign(self, expression, kind=None):
        return f"{self.source(0, kind)} = {expression};"

    def pointer(self, operand, count=1):
        """Declares `at`, which points to the `count` numbers that an address operand names."""
        base, _, offset = operand.strip("[]").partition("+")
        if "shared" in self.modifiers:
            address = f"(u64)shared + (u32)({self.value(base, 'u32')} + {offset or 0})"
        else:
            address = f"{self.value(base, 'u64')} + {offset or 0}"
        if "param" not in self.modifiers:
            address = f'checked({address}, {count * bits_of(self.kind) // 8}, "{self.text}")'
        return f"{self.kind}* at = (void*)({address});"


def _load(op):
    targets = _items(op.operands[0])
    moves = [
        f"{op.value(target, _widest(op.kind))} = at[{i}];"
        for i, target in enumerate(targets)
        if target != "_"
    ]
    return f"{{ {op.pointer(op.operands[1], len(targets))} {' '.join(moves)} }}"


def _store(op):
    sources = _items(op.operands[1])
    moves = [f"at[{i}] = {op.value(source, op.kind)};" for i, source in enumerate(sources)]
    return f"{{ {op.pointer(op.operands[0], len(sources))} {' '.join(moves)} }}"


def _atomic(op):
    op.require(op.modifiers[-2] in ("or", "add"))
    update = f"{op.kind} old = *at; *at {OPERATORS[op.modifiers[-2]]}= {op.source(2)};"
    return f"{{ {op.pointer(op.operands[1])} {update} {op.assign('old')} }}"


def _move(op):
    """With a vector on one side, it packs or unpacks a register."""
    targets, sources = map(_items, op.operands)
    width = bits_of(op.kind) // max(len(targets), len(sources))
    if len(sources) > 1:
        parts = (f"(u64){op.value(m, f'b{width}')} << {width * i}" for i, m in enumerate(sources))
        return op.assign(" | ".join(parts))
    if len(targets) > 1:
        return " ".join(
            f"{op.value(target, f'b{width}')} = {op.source(1)} >> {width * i};"
            for i, target in enumerate(targets)
            if target != "_"
        )
    return op.assign(op.source(1))


def _convert_address(op):
    if "shared" not in op.modifiers:
        return op.assign(op.source(1))
    return op.assign(f"{op.source(1)} {'-' if 'to' in op.modifiers else '+'} (u64)shared")


def _convert(op):
    *options, target, source = op.modifiers
    op.require(set(options) <= {"rn", "rzi", "ftz"} and not (op.is_float and target == source))

    def flushed(number, kind):
        return f"flushed({number})" if kind == "f32" and "ftz" in options else number

    converted = f"({target}){flushed(op.source(1), source)}"
    return op.assign(flushed(converted, target), _widest(target))


def _compare(op):
    op.require(len(op.operands) == 3 and ("ftz" not in op.modifiers or op.kind == "f32"))
    left, right, test = op.source(1), op.source(2), op.modifiers[0]
    if "ftz" in op.modifiers:
        left, right = f"flushed({left})", f"flushed({right})"
    has_nan = f"({left} != {left} || {right} != {right})" if op.is_float else "0"
    if test in ("nan", "num"):
        return op.assign(has_nan if test == "nan" else f"!{has_nan}", "pred")
    holds = f"{left} {COMPARISONS[test[:2]]} {right}"
    is_unordered = test.endswith("u")
    return op.assign(f"{has_nan} || {holds}" if is_unordered else f"!{has_nan} && {holds}", "pred")


def _copy_sign(op):
    """PTX takes the sign first, unlike C."""
    op.require(op.kind == "f64")
    return op.assign(f"__builtin_copysign({op.source(2)}, {op.source(1)})")


def _insert_bits(op):
    start, length = op.source(3, "u32"), op.source(4, "u32")
    mask = f"(((1ull << {length}) - 1) << {start})"
    return op.assign(f"({op.source(2)} & ~{mask}) | ((u64){op.source(1)} << {start} & {mask})")


def _extract_bits(op):
    op.require(op.kind.startswith("u"))
    start, length = op.source(2, "u32"), op.source(3, "u32")
    return op.assign(f"{op.source(1)} >> {start} & ((1ull << {length}) - 1)")


def _shift(op):
    """Unlike C, PTX defines a shift by the whole width or more."""
    number, count, bits = op.source(1), op.source(2, "u32"), bits_of(op.kind)
    keeps_sign = op.name == "shr" and op.kind.startswith("s")
    emptied = f"{number} >> {bits - 1}" if keeps_sign else "0"
    shifted = f"{number} {'<<' if op.name == 'shl' else '>>'} {count}"
    return op.assign(f"{count} >= {bits} ? {emptied} : {shifted}")


def _multiply(op):
    if op.is_float:
        return _arithmetic(op)
    bits = bits_of(op.kind)
    kind = f"{op.kind[0]}{2 * bits}" if "wide" in op.modifiers else op.kind
    product = f"(u64){op.source(1)} * (u64){op.source(2)}"
    if "hi" in op.modifiers:
        product = f"((__int128){op.source(1)} * {op.source(2)} >> {bits})"
    return op.assign(f"{product} + {op.source(3, kind)}" if op.name == "mad" else product, kind)


def _arithmetic(op):
    op.require(not UNKNOWN_MODIFIERS & set(op.modifiers))
    a, b, c = (op.source(i) if i < len(op.operands) else None for i in (1, 2, 3))
    formulas = {name: f"{a} {operator} {b}" for name, operator in OPERATORS.items()}
    formulas |= {"neg": f"-{a}", "not": f"!{a}" if op.kind == "pred" else f"~{a}"}
    if op.is_float:
        suffix = "f" if op.kind == "f32" else ""
        formulas |= {name: f"f{name}{suffix}({a}, {b})" for name in ("min", "max")}
        formulas |= {"abs": f"fabs{suffix}({a})", "sqrt": f"sqrt{suffix}({a})", "rcp": f"1 / {a}"}
        formulas |= {"fma": f"fma{suffix}({a}, {b}, {c})"}
    else:
        formulas |= {"min": f"{a} < {b} ? {a} : {b}", "max": f"{a} > {b} ? {a} : {b}"}
        formulas |= {"abs": f"{a} < 0 ? -{a} : {a}"}
    op.require(op.name in formulas)
    return op.assign(formulas[op.name])


def _barrier(op):
    op.require(op.modifiers == ["sync"])
    return "barrier();"


TRANSLATIONS = {
    "copysign": _copy_sign,
    "bra": lambda op: f"goto {op.operands[0]};",
    "ret": lambda op: "return;",
    "bar": _barrier,
    "barrier": _barrier,
    "ld": _load,
    "st": _store,
    "atom": _atomic,
    "mov": _move,
    "cvta": _convert_address,
    "cvt": _convert,
    "setp": _compare,
    "selp": lambda op: op.assign(f"{op.source(3, 'pred')} ? {op.source(1)} : {op.source(2)}"),
    "prmt": lambda op: op.assign(f"permuted({op.source(1)}, {op.source(2)}, {op.source(3)})"),
    "bfi": _insert_bits,
    "bfe": _extract_bits,
    "shl": _shift,
    "shr": _shift,
    "mul": _multiply,
    "mad": _multiply,
}
