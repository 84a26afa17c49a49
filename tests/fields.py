"""A small field: turned, dipping, faulted and pinched out, with closed forms for its cells."""

import numpy as np
import pytest

import geomm

xtgeo = pytest.importorskip("xtgeo")
NX, NY, NZ = 12, 10, 6
DX, DY, DZ, ANGLE, ORIGIN = 50.0, 40.0, 2.0, 25.0, np.array([460_000.0, 5_930_000.0])
# Columns from FAULT on lie THROW deeper. Layer PINCH has no thickness in the first two rows.
FAULT, THROW, PINCH, DIP = 7, 5.0, 3, 0.01


def world(i, j, southward):
    """x and y of (i, j), counted in cells."""
    cos, sin = np.cos(np.radians(ANGLE)), np.sin(np.radians(ANGLE))
    u, v = DX * np.asarray(i), DY * np.asarray(j) * (-1 if southward else 1)
    return ORIGIN + np.stack([u * cos - v * sin, u * sin + v * cos], axis=-1)


def depth(i, k):
    """Away from the pinch-out."""
    return 1500 + DIP * DX * np.asarray(i) + DZ * np.asarray(k) + THROW * (np.asarray(i) > FAULT)


def write_deck(path, southward=True):
    j, i = np.indices((NY + 1, NX + 1))
    heads = world(i, j, southward).reshape(-1, 2)
    coord = np.c_[heads, np.full(len(heads), 1400), heads, np.full(len(heads), 1600)]
    k, dk, j, dj, i, di = np.indices((NZ, 2, NY, 2, NX, 2))
    levels = k + dk - ((k + dk > PINCH) & (j + dj <= 2))
    zcorn = 1500 + DIP * DX * (i + di) + DZ * levels + THROW * (i >= FAULT)
    active = np.ones((NZ, NY, NX), int)
    active[PINCH, :2], active[:, -1, -2:] = 0, 0
    parts = {"COORD": coord, "ZCORN": zcorn, "ACTNUM": active}
    lists = (f"{key}\n" + "\n".join(map(str, a.ravel())) + "\n/\n" for key, a in parts.items())
    path.write_text(f"SPECGRID\n{NX} {NY} {NZ} 1 F /\n" + "".join(lists))
    return path


def write_grid(folder, form="roff", southward=True, zones=None):
    path = write_deck(folder / "grid.grdecl", southward)
    if form != "grdecl":
        grid = xtgeo.grid_from_file(path, fformat="grdecl")
        grid.set_subgrids(zones) if zones else None
        grid.to_file(path := folder / f"grid.{form}", fformat=form)
    return path


def own(i, j, k, southward=True):
    """A file's cell as geomm's (z, y, x)."""
    return NZ - 1 - k, NY - 1 - j if southward else j, i


def log(name, i, j, depths, southward=True, **logs):
    """A well through these (i, j), which may be fractions."""
    i, j, depths = np.broadcast_arrays(i, j, depths)
    values = np.column_stack([np.broadcast_to(v, depths.shape) for v in logs.values()])
    places = np.c_[world(i, j, southward), -depths]
    return geomm.Points(places, values, tuple(logs), wells=(name,) * len(depths))


def write_wells(path, *wells):
    rows = [
        ",".join(map(str, [name, *place, *values]))
        for well in wells
        for name, place, values in zip(well.wells, well.coordinates, well.values, strict=True)
    ]
    path.write_text("\n".join([",".join(["well,x,y,z", *wells[0].names]), *rows]))
    return path
