"""Made-up dead oil and water, for the decks of the examples."""

FLUIDS = """\
PROPS
SWOF
0.2 0 0.9 0
0.35 0.04 0.5 0
0.5 0.15 0.22 0
0.65 0.34 0.06 0
0.8 0.6 0 0
1 1 0 0 /
PVTW
200 1 4e-5 0.5 0 /
PVDO
100 1.01 2
300 0.99 2 /
DENSITY
850 1000 1 /
ROCK
200 4e-5 /"""
