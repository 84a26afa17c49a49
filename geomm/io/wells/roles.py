"""What a column of a table of wells is for, by its name."""

import re

from geomm.io.lattices import plain_name, role

# The ways to give a sample's height, from the most direct. A "subsea" depth is a TVDSS whose sign
# its format settles, and a plain "depth" is vertical unless the well has a path.
HEIGHTS = {
    "subsea": "subsea",
    "tvdss": "z?tvd(ss|msl|sl)|sstvd|depth(ss|msl|bsl)|subseadepth",
    "z": "z|elev(ation)?|altitude|rl",
    "tvd": "z?tvd(r?kb|rt|df)?|(true)?verticaldepth",
    "depth": "depth|dept|zdepth|at",
    "md": "md(r?kb|rt|df)?|measureddepth|depthmd",
}
ANGLES: tuple[str, ...] = ("azimuth", "inclination", "dip")
_ENDS = {"top": "from|top|start", "base": "to|base|bot(tom)?|end"}
_LEVEL = "(elev(ation)?|level|height|z|rl|altitude)"
_OTHERS = {
    "well": "(well|bore|borehole|hole|drillhole|wellbore)(name|id|no|number)?|name|bhid|dhid|uwi",
    "label": r"|id|index|no|unnamed\d*",
    "lon": "lon(g|gitude)?",
    "lat": "lat(itude)?",
    "datum": f"(e?kb|rkb|kellybushing|e?df|e?gl|rt|datum){_LEVEL}?|{_LEVEL}(kb|gl|df)"
    f"|(ground|surface|collar|ref(erence)?|(well)?head){_LEVEL}",
    "total": "td|eoh|(total|max|final|hole)(depth|length|md)",
    "thickness": "thick(ness)?|thk",
    "azimuth": "az(i|im|imuth)?|bearing|brg",
    "inclination": "incl?|inclination|devi?|deviation",
    "dip": "dip",
}


def role_of(name: str) -> str:
    """x, y, a key of `_OTHERS` or `HEIGHTS`, a height and an end as in "md top", or nothing."""
    plain = plain_name(name)
    for key, names in (_OTHERS | HEIGHTS).items():
        if re.fullmatch(names, plain):
            return key
    for end, words in _ENDS.items():
        if found := re.fullmatch(f"(?:{words})(?P<after>.*)|(?P<before>.*?)(?:{words})", plain):
            kind = role_of(found["after"] or found["before"] or "depth")
            if kind in HEIGHTS:
                return f"{kind} {end}"
    bare = re.sub("^(collar|surface|(well)?head)|(collar|surface)$", "", plain)
    return role(bare) if role(bare) in ("x", "y", "z") else ""
