"""Reading a TOML file as people save it, and pointing at the line of a mistake."""

import codecs
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pfcflow.config.problems import SettingError
from pfcflow.errors import InputError, describe

MAX_BYTES = 4 * 2**20

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECIMAL_COMMA = "write a decimal point, not a decimal comma"
_HINTS = (
    (r'"[^"]*\\', "between double quotes a backslash starts an escape; use forward slashes or single quotes"),
    (r"[“”‘’„]", 'use straight quotes (")'),
    (r"[−–]", "use a plain hyphen as the minus sign"),
    (r"[\u00a0\u202f\u200b]", "it holds an invisible or no-break space"),
    (r"^\s*(ε|ϵ|κ|τ)\s*=", "the keys for ε, κ and τ are epsilon, kappa and tau"),
    (r"\d,\d", _DECIMAL_COMMA),
    (r"[=\[,]\s*-?\.\d|\d\.(?!\d)", "a decimal point needs a digit on both sides"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true or false in lower case"),
    (r"=\s*[A-Za-z]", "text needs quotes around it"),
)
# Such as [0,25, 0,5]: valid TOML, but four integers where two decimals were meant.
_LIST_OF_DECIMAL_COMMAS = re.compile(
    r"^(?!\s*(?:shape|cells|seed)\b)[^#\"']*\[\s*-?\d+(?:,\d+)?(?:,\s+-?\d+(?:,\d+)?)+,?\s*\]", re.IGNORECASE
)


@contextmanager
def toml_tables(path: Path) -> Iterator[dict[str, Any]]:
    """Give the file's content. A SettingError raised inside comes out with the file and the key's line."""
    text = _read_text(path)
    tables = _parse(text, path)
    try:
        yield tables
    except SettingError as error:
        line = _line_of(error.key, text)
        raise SettingError(f"{path}{f', line {line}' if line else ''}: {error}", error.key) from None


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {describe(error)}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is larger than a configuration may be ({MAX_BYTES // 2**20} MiB)")
    try:
        text = _decode(raw)
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save it as UTF-8")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _decode(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:64]:
        return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252")


def _parse(text: str, path: Path) -> dict[str, Any]:
    lines = text.split("\n")
    for number, line in enumerate(lines, start=1):
        if (found := _LIST_OF_DECIMAL_COMMAS.match(line[:2000])) and re.search(r"\d,\d", found.group()):
            raise InputError(f"{path}, line {number}: {_DECIMAL_COMMA}, or put a space after every comma")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a configuration") from None
    except ValueError as error:
        cause, _, place = str(error).partition(" (at ")
        number = int(found.group(1)) if (found := re.match(r"line (\d+)", place)) else len(lines)
        line = lines[number - 1][:2000]
        hint = next((f"; {hint}" for pattern, hint in _HINTS if re.search(pattern, line.split("#")[0])), "")
        raise InputError(
            f"{path}, line {number}: not valid TOML ({cause}): {line.strip()[:80]!r}{hint}"
        ) from None


def _line_of(key: str, text: str) -> int | None:
    """The line that sets a dotted key, or the inline table that holds it."""
    table = ""
    for number, line in enumerate(text.lower().split("\n"), start=1):
        if header := re.match(r"\s*\[+([^\]\[,]+)\]", line):
            table = header.group(1).strip() + "."
            if table == f"{key}.":
                return number
        elif "=" in line and f"{key}.".startswith(table + line.partition("=")[0].strip(" \t\"'") + "."):
            return number
    return None
