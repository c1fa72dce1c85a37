"""One module a figure. Each has `Settings`, `compute`, `claims` and `draw`.

`claims` and `draw` read only the numbers that `compute` returns, which are saved. One of
them is the `caption`.
"""

FIGURES = (
    "fig1", "fig2", "fig3", "fig4", "fig5", "sweep", "comparison", "readings",
    "adaptive", "two_parameters", "drift", "vector",
)  # fmt: skip
