"""Units of length, as files spell them."""

import re

from geomm.errors import GeommError

METRES = {"m": 1.0, "ft": 0.3048, "cm": 0.01, "mm": 0.001, "km": 1000.0}
_DATUM = "(a[ms]{1,2}l|b[gs]l|ahd|md|tvd(ss)?|r?kb|ss|msl|[ab]od)?"
_SPELLINGS = {
    "m": rf"(m|met(er|re)s?|metric){_DATUM}",
    "ft": rf"(us(survey)?)?(f|ft|feet|foot|field)(us)?{_DATUM}",
    **{name: name for name in ("cm", "mm", "km")},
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
