"""What each option of `chart` and `plot` means. Their docstrings are built from it, and docs/figures.md repeats it."""

from __future__ import annotations

from binsframe.request.manual import help_section

# Each key lists options that are explained together.
OPTIONS = {
    "by": "Further columns that tell series apart, for stacked frames.",
    "facet facet_columns": (
        "Columns that make panels, and how many go in a row. Panels in the same units cover the same range."
    ),
    "free": '`"x"`, `"y"` or `"both"`: each panel keeps its own range there.',
    "title subtitle": "Text above the figure.",
    "x_title y_title legend_title": 'Text in place of the default titles. `""` removes one.',
    "note": 'Text at the end of the caption. `""` removes the caption.',
    "legend": (
        '`"left"`, `"right"`, `"top"` or `"bottom"`. `False` removes the legend, and the names of the marks in the '
        "caption."
    ),
    "labels": (
        'A mapping from a series\' label, or a part of it between commas, to the text to show, as in `{"g = a": '
        '"Treated"}`. It applies to the legend, tooltips, panel titles and printed slopes.'
    ),
    "highlight": "Series to colour and name, by label or by a group's value. The others are thin and grey.",
    "colors shapes dashes": (
        "One value, a list with one for each series, or a mapping from a series' label, with or without `labels` "
        'applied. A colour is a CSS colour or an RGB tuple, a shape a name such as `"square"`, and a dash a list of '
        "lengths such as `[6, 3]`."
    ),
    "line_colors": "The same, for lines that should differ from their dots.",
    "dot_size": 'An area in pixels, or `"count"` for areas in proportion to the bins\' rows.',
    "hollow connect": "Open markers; dots joined in order, though not across a cutoff or a bin without an estimate.",
    "log_x log_y": "Logarithmic axes.",
    "x_range y_range": "The ends of an axis, as `(low, high)`. `None` leaves one end open.",
    "x_ticks y_ticks": "Positions. The axis grows to hold them, unless its range is given.",
    "x_format y_format": (
        'A number format: an optional `+`, `$` and `,`, then `d` or digits with `f`, `e`, `g` or `%`, as in `".0%"` '
        'and `"$,.0f"`. For dates, a format such as `"%b %Y"` or `"%Y Q%q"`.'
    ),
    "hlines vlines": "Reference lines at one value or several.",
    "diagonal": "Draw the line y = x. Both axes then cover the same range, and nothing is cropped.",
    "bin_edges": "Draw a line at each knot.",
    "width height": "Of a panel, in pixels. `plot` counts 96 to an inch, and leaves the size of a given `ax` alone.",
    "slope": (
        'Print each slope and its standard error; needs `poly=1`. `"full"` adds the rows and the p-value. '
        "Overlaid specifications print theirs unless you pass `False`."
    ),
    "jump": "Of a `Fit` with cutoffs: print each jump that `jumps()` gives, and its standard error.",
    "poly_limits": "Shade the polynomials' pointwise limits.",
    "histogram": "Draw a histogram of x above the plot, from the bins' counts and widths.",
    "data sample seed": (
        "Draw a seeded sample (1,000 by default) of the rows of `data` behind the dots, unadjusted for controls. If y "
        "or x was an expression, apply it to these rows too."
    ),
}

HEAT_MAP_OPTIONS = {
    "ranks": (
        "Draw all bins equally wide, with their edges or their whole numbers as ticks. Ranges, ticks and lines are "
        "still given as values, and `log_x` and `log_y` change nothing."
    ),
    "excluding": "Put a dot in each cell whose simultaneous limits exclude this value. Needs `surface(band=True)`.",
    "annotate": "Print each cell's estimate in it, in black or white as its colour needs.",
    "color_range": (
        "The ends of the colour scale, as `(low, high)`. `None` leaves one end open. A cell beyond an end takes that "
        "end's colour."
    ),
    "colors": (
        'A scheme: `"viridis"`, `"cividis"`, `"magma"`, `"inferno"`, `"plasma"`; `"blues"`, `"greens"`, `"greys"`, '
        '`"oranges"`, `"purples"`, `"reds"`; or the diverging `"redblue"`, `"purpleorange"`, `"purplegreen"`, '
        '`"brownbluegreen"`. Add `_r` to reverse it.'
    ),
    "legend legend_title": "The colour bar's side, or `False`; its title.",
    "y_title log_y y_range y_ticks y_format hlines": "Apply to x2, which may hold dates.",
    "diagonal bin_edges histogram": (
        "The line x2 = x1; lines between the cells; a histogram of x1, from the frame's cells."
    ),
    "line_colors shapes dashes dot_size hollow connect highlight": "Ignored.",
    "slope poly_limits data": (
        'Refused, with `dot_size="count"`, as `ranks`, `excluding`, `annotate` and `color_range` are for a curve.'
    ),
}


def options_help() -> str:
    return f"{help_section('Options', OPTIONS)}\n\n{help_section('Options of a heat map', HEAT_MAP_OPTIONS)}"
