"""Table 1 of Briceño-Arias and Roldán (arXiv 2205.06860): means over 20 realizations, on the authors' machine."""

from typing import NamedTuple


class Figures(NamedTuple):
    seconds: float
    iterations: int


_SOLVERS = ("Algorithm 1", "FBHF", "fmincon")
_CELLS = {
    (600, 200): ((6.82, 7845), (10.47, 8280), (52.52, 238)),
    (600, 300): ((9.61, 10384), (14.22, 10885), (66.25, 276)),
    (600, 400): ((15.79, 16136), (23.28, 16772), (69.78, 251)),
    (900, 300): ((19.26, 8185), (31.28, 8568), (256.71, 350)),
    (900, 450): ((28.89, 11932), (46.06, 12375), (309.33, 408)),
    (900, 600): ((52.69, 20653), (84.17, 21757), (292.21, 368)),
    (1200, 400): ((36.01, 8809), (59.41, 9231), (694.86, 457)),
    (1200, 600): ((62.82, 14490), (98.60, 14783), (839.06, 528)),
    (1200, 800): ((110.76, 24778), (174.08, 25633), (790.66, 462)),
}

# The figures of each solver, by (n, r).
TABLE_1 = {
    size: {solver: Figures(*cell) for solver, cell in zip(_SOLVERS, cells, strict=True)}
    for size, cells in _CELLS.items()
}
