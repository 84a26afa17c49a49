"""What the flags say of evidence and of doubtful wells."""

import inspect
from typing import Any

from experiments.cli import Values
from geomm.errors import GeommError, check_choice
from geomm.evidence import Allowed, Block, Connection, Seismic
from geomm.evidence.protocol import Evidence
from geomm.io.text import to_number

_KINDS = {"allowed": Allowed, "block": Block, "connection": Connection, "seismic": Seismic}


def _one(kind: str, table: Any) -> Evidence:
    if not isinstance(table, dict):
        raise GeommError(f"The evidence {kind} is a table of settings, or a list of tables.")
    known = inspect.signature(_KINDS[kind]).parameters
    for key in table:
        check_choice(f"A key of the evidence {kind}", key, known)
    if lacking := [k for k, own in known.items() if own.default is own.empty and k not in table]:
        raise GeommError(f"The evidence {kind} needs {' and '.join(lacking)}.")
    return _KINDS[kind](**table)


def evidence_of(values: Values) -> list[Evidence] | None:
    """Each kind of --evidence has one table, or a list of them."""
    found = []
    for kind, tables in (values.evidence or {}).items():
        check_choice("A kind of evidence", kind, _KINDS)
        found += [_one(kind, own) for own in (tables if isinstance(tables, list) else [tables])]
    return found or None


def doubt_of(values: Values) -> Any:
    """One chance, or one for each well that is named."""
    pairs = [word.rpartition("=") for word in values.doubt or ()]
    found = {name: to_number(word) for name, _, word in pairs}
    if None in found.values() or ("" in found and len(pairs) > 1):
        raise GeommError(f"--doubt is written 0.05 or W1=0.2,W2=0.1, not {','.join(values.doubt)}.")
    return found.get("", found or None)
