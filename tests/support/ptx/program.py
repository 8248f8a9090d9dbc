"""Translates a PTX module to C: its functions, their variables and their calls."""

import re
from pathlib import Path
from typing import NamedTuple

from support.ptx.instructions import SPECIAL_REGISTERS, Instruction, bits_of

# Comments, and the directives that do not change what a module computes.
IGNORED = re.compile(r"//.*|\.pragma.*|\.loc\s.*|\.(maxntid|minnctapersm|maxnreg).*")
FUNCTION = re.compile(
    r"\.(?P<kind>func|entry)\s+(?P<result>\([^)]*\))?\s*(?P<name>\w+)\s*(?P<parameters>\([^)]*\))?"
    r"\s*(?:;|\{\n(?P<body>.*?)\n\}\n(?=\s*(?:\.|\Z)))",
    re.DOTALL,
)
VARIABLE = re.compile(
    r"\.(?P<space>param|local|shared)\s+(?:\.align \d+ )?\.(?P<type>\w+)"
    r"(?: \.ptr(?: \.global)? \.align \d+)?\s+(?P<name>\w+)(?:\[(?P<count>\d+)\])?"
)
STATEMENT = re.compile(r"\w+:|[{}]|[^\s{};][^;]*;")
INSTRUCTION = re.compile(r"(?:@(?P<guard>\S+) )?(?P<opcode>\S+) ?(?P<operands>.*)")
CALL = re.compile(r"(?:\((?P<result>\w+)\), ?)?(?P<name>\w+),? ?(?:\((?P<arguments>.*)\))?")
# No access needs more alignment than this.
ALIGNMENT = 16


class Variable(NamedTuple):
    space: str
    name: str
    size: int

    def declaration(self):
        return f"_Alignas({ALIGNMENT}) char {self.name}[{self.size}];"


def variables_in(text):
    return [
        Variable(m["space"], m["name"], bits_of(m["type"]) // 8 * int(m["count"] or 1))
        for m in VARIABLE.finditer(text)
    ]


def as_c(ptx):
    ptx = IGNORED.sub("", ptx).replace("$", "_")
    shared = _shared_offsets(ptx)
    lines = [Path(__file__).with_name("runtime.c").read_text("utf-8")]
    for function in (found.groupdict("") for found in FUNCTION.finditer(ptx)):
        # Every parameter is passed by its address, the result first.
        parameters = variables_in(function["result"] + function["parameters"])
        listed = ", ".join(f"char* {parameter.name}" for parameter in parameters)
        lines.append(f"static void {function['name']}({listed or 'void'})")
        lines += _body(function["body"], shared) if function["body"] else [";"]
        if function["kind"] == "entry":
            lines += _entry(function["name"], parameters)
    return "\n".join(lines)


def _shared_offsets(ptx):
    offsets, end = {}, 0
    for variable in variables_in(ptx):
        if variable.space == "shared":
            offsets[variable.name] = end
            end += -(-variable.size // ALIGNMENT) * ALIGNMENT
    return offsets


def _entry(name, parameters):
    """Calls the entry point on copies of its arguments, which a thread may read by address."""
    copies = [f"memcpy({p.name}, arguments[{i}], {p.size})" for i, p in enumerate(parameters)]
    declarations = [parameter.declaration() for parameter in parameters]
    return ["static void run_entry(void) {", *declarations, f"{name}({', '.join(copies)});", "}"]


def _body(text, shared):
    # These two registers have no percent sign.
    text = re.sub(r"(?<![%\w])(tmp|temp)\b", r"%\1", text)
    registers = set(re.findall(r"%(\w+)", text)) - set(SPECIAL_REGISTERS.values())
    statements = (" ".join(found.rstrip(";").split()) for found in STATEMENT.findall(text))
    return [
        "{",
        *(f"Register r_{name};" for name in sorted(registers)),
        *(_statement(statement, shared) for statement in statements),
        "}",
    ]


def _statement(text, shared):
    if text in ("{", "}"):
        return text
    if text.endswith(":"):
        return f"{text};"
    if text.startswith((".reg", ".shared")):
        return ""
    if text.startswith((".param", ".local")):
        (variable,) = variables_in(text)
        return f"{variable.declaration()} memset({variable.name}, 0xFF, {variable.size});"
    parts = INSTRUCTION.fullmatch(text)
    instruction = Instruction(parts["opcode"], parts["operands"], shared)
    code = _call(parts["operands"]) if instruction.name == "call" else instruction.as_c()
    if not parts["guard"]:
        return code
    return f"if ({instruction.value(parts['guard'], 'pred')}) {{ {code} }}"


def _call(operands):
    call = CALL.match(operands).groupdict("")
    arguments = [text for text in (call["result"], call["arguments"]) if text.strip()]
    return f"{call['name']}({', '.join(arguments)});"
