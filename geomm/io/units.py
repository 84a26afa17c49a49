"""Units as files spell them, and the factors between them.

Logs and simulators write M for metres, D for darcies or days, and V/V, PU, STB or MSCF. A units
library knows none of these, so the few that occur are listed here.
"""

import itertools
import re
import unicodedata
from typing import Any

from geomm.errors import GeommError

METRES = {"m": 1.0, "ft": 0.3048, "cm": 0.01, "mm": 0.001, "km": 1000.0}
# For each quantity but length, the spellings of its units and their sizes.
_SIZES: dict[str, Any] = {
    "fraction": {r"v/v|frac(tion)?|dec(imal)?|decp|cfcf|ratio": 1, r"%|pu|pct|per ?cent": 0.01},
    "permeability": {r"md|m(illi)?darc(y|ys|ies)": 1, r"d|darc(y|ys|ies)": 1e3, "m2": 1.01325e15},
    "time": {r"s(ec(ond)?s?)?": 1, r"min(ute)?s?": 60, r"h((ou)?rs?)?": 3600}
    | {r"d(ays?)?": 86400.0, r"y((ea)?rs?)?|a": 365.25 * 86400},
    "volume": {"[sr]?m3": 1, r"l(it(re|er)s?)?": 1e-3, "[sr]?cc": 1e-6, "stb|bbl|rb": 0.158987295}
    | {"ft3|s?cf": 0.3048**3, "ms?cf": 1e3 * 0.3048**3, "mms?cf": 1e6 * 0.3048**3},
    "pressure": {"bars?a?": 1e5, "psia?": 6894.757, "atma?": 101325, "pa": 1, "kpa": 1e3}
    | {"mpa": 1e6},
}
_NO_UNIT = re.compile(r"[-.?\s]*|unk(nown)?|none|n/?a|unit(less|\d+)?|dimensionless")
_DATUM = "(a[ms]{1,2}l|b[gs]l|ahd|md|tvd(ss)?|r?kb|ss|msl|[ab]od)?"
_SPELLINGS = {
    "m": rf"(m|met(er|re)s?|metric){_DATUM}",
    "ft": rf"(us(survey)?)?(f|ft|feet|foot|field)(us)?{_DATUM}",
    **{f"{p[0]}m": f"{p[0]}m|{p}met(er|re)s?" for p in ("centi", "milli", "kilo")},
    "rad": "rad(ians?)?",
    "time": "m?s(ec)?|seconds?",
}


def unit_of(text: str) -> str:
    """A key of `METRES`, "rad" or "time", or nothing if the text spells none of them."""
    plain = re.sub(r"[\W_]", "", text.lower())
    return next((unit for unit, forms in _SPELLINGS.items() if re.fullmatch(forms, plain)), "")


def unit_in_name(name: str) -> str:
    """The unit of a column that is named as in Depth (ft), "X, m", KB_ft or z/m."""
    tail = re.search(r"[(\[,](.*)|(?:\s|/|_)(m|ft|feet|km|cm|met(?:er|re)s)$", name.strip().lower())
    words = (tail[1] or tail[2] or "").split() if tail else []
    return next(filter(None, map(unit_of, words)), "")


def check_length(unit: str, what: str) -> str:
    """Refuse a unit that is stated and is no length."""
    if unit and unit not in METRES:
        raise GeommError(f"its {what} is in {unit}, and geomm needs a length.")
    return unit


def unit_of_crs(crs: str) -> str:
    """That of a CRS's coordinates, if it can be told."""
    if "[" in crs:
        return unit_of("".join(re.findall(r'UNIT\["([^"]*)"', crs)[-1:]))
    if not crs:
        return ""
    import rasterio

    try:
        known = re.fullmatch(r"EPSG:(\d{1,9})", crs, re.IGNORECASE)
        return unit_of(rasterio.CRS.from_epsg(int(known[1])).linear_units) if known else ""
    except rasterio.errors.CRSError:
        return ""


def length_unit(text: str, what: str) -> str:
    """The key of `METRES` that a text spells, or nothing for no text."""
    return check_length(unit_of(text) or text.strip(), what)


def _simple(text: str) -> dict[str, float]:
    sizes = {"length": METRES[unit_of(text)]} if unit_of(text) in METRES else {}
    for quantity, units in _SIZES.items():
        if forms := [form for form in units if re.fullmatch(form, text)]:
            sizes[quantity] = units[forms[0]]
    return sizes if re.fullmatch(r"[\w%/ ]+", text) else {}


def readings(text: str) -> dict[str, float]:
    """The size of a unit as each quantity that it can be of. That of m/s is "length/time"."""
    plain = unicodedata.normalize("NFKC", text).lower().replace("^", "").replace("−", "-").strip()
    plain = re.sub(r"[ _]per[ _]", "/", re.sub(r"[ .·*]?([a-z])-1$", r"/\1", plain))
    above, slash, below = (part.strip() for part in plain.replace("p.u.", "pu").partition("/"))
    if not slash or plain == "v/v":
        return _simple(plain if slash else above)
    pairs = itertools.product(_simple(above).items(), _simple(below).items())
    return {"fraction" if a == b else f"{a}/{b}": size / per for (a, size), (b, per) in pairs}


def factor(unit: str, wanted: str) -> float | None:
    """What turns values in a unit into the wanted one, or None if they measure different things."""
    if unit.lower() == wanted.lower():
        return 1.0
    sizes, targets = readings(unit), readings(wanted)
    return next((size / targets[key] for key, size in sizes.items() if key in targets), None)


def stated(text: str) -> str:
    """A field for a unit, or nothing if it says that there is none."""
    text = text.strip(" ()[]")
    return "" if _NO_UNIT.fullmatch(text.lower()) else text


def split_unit(name: str) -> tuple[str, str]:
    """A measured column's name and unit, from K (m/s), "PERM, mD", Poro_pct or KH [mD.m].

    A plain word that is no unit, as in PERM (core), is part of the name.
    """
    name = unicodedata.normalize("NFKC", name)
    for form in (r"(.*?)\s*[(\[,]\s*([^()\[\]]*)[)\]]?", r"(.*?)[\s_]+(\S.+|%)", "(.*?)(%)"):
        if match := re.fullmatch(form, name.strip()):
            is_formula = form.endswith("?") and re.search(
                r"[a-z][/.*·]\w|log\d* ", match[2].lower()
            )
            if match[1] and (readings(match[2]) or is_formula):
                return match[1], match[2]
    return name.strip(), ""
