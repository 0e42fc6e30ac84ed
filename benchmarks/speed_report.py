"""The speed benchmark's rows as a table and a figure."""

import pandas as pd

from benchmarks.peers import is_adelie

OURS = ["eager", "jit", "release eager", "release jit"]
RATIOS = [
    ("peer", "eager"),
    ("peer", "jit"),
    ("adelie", "eager"),
    ("adelie", "jit"),
    ("jit", "eager"),
    ("eager", "release eager"),
    ("jit", "release jit"),
]


def _warm_by_run(rows):
    """One case's accurate times: a column a solver, and one for the fastest peer and adelie."""
    warm = rows[rows["accurate"]].pivot(index="run", columns="solver", values="warm ms")
    peers = [name for name in warm if name not in OURS]
    best = {
        "peer": warm[peers].min(axis=1),
        "adelie": warm[[*filter(is_adelie, peers)]].min(axis=1),
    }
    fastest = warm[peers].median().idxmin() if peers else None
    return warm.reindex(columns=OURS).assign(**best).astype(float), fastest


def _range(values):
    if values.isna().all():
        return None
    low, high = f"{values.min():.3g}", f"{values.max():.3g}"
    return low if low == high else f"{low} to {high}"


def summarise(table):
    """Times are medians over the runs. A ratio is of warm times in one run, given as its range."""
    summary = {}
    for case, rows in table.groupby("case", sort=False):
        warm, peer = _warm_by_run(rows)
        first = rows.groupby("solver")["first call s"].median()
        summary[case] = {
            **{f"{name} ms": warm[name].median() for name in warm},
            "fastest peer": peer,
            **{f"{name} first s": first.get(name) for name in OURS},
            "peer first s": first.get(peer),
            **{f"{above} / {below}": _range(warm[above] / warm[below]) for above, below in RATIOS},
            "inaccurate or late": ", ".join(rows["solver"][~rows["accurate"]].unique()) or None,
        }
    return pd.DataFrame.from_dict(summary, "index").rename_axis("case").dropna(axis=1, how="all")


def as_text(summary):
    """In three blocks, to fit a screen: warm times, first calls and ratios."""
    first, ratios = summary.filter(like=" first s"), summary.filter(like=" / ")
    blocks = summary.drop(columns=[*first, *ratios]), first, ratios
    texts = (b.astype(object).fillna("-").map(_short).to_string() for b in blocks if not b.empty)
    return "\n\n".join(texts)


def _short(value):
    return value if isinstance(value, str) else f"{float(f'{value:.3g}'):g}"


def plot(table):
    from matplotlib.figure import Figure  # here, as each measured process imports this file

    figure = Figure(figsize=(9, 6), layout="constrained")
    ax = figure.subplots()
    cases = {case: _warm_by_run(rows) for case, rows in table.groupby("case", sort=False)}
    for mode, shift in (("eager", -0.2), ("jit", 0.2)):
        ratios = pd.DataFrame({case: w["peer"] / w[mode] for case, (w, _) in cases.items()})
        middle, places = ratios.median(), [place + shift for place in range(len(cases))]
        spread = [middle - ratios.min(), ratios.max() - middle]
        ax.barh(places, middle - 1, 0.4, left=1, xerr=spread, label=mode)
    ax.set_yticks(range(len(cases)), [f"{case} ({peer})" for case, (_, peer) in cases.items()])
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel="times faster than the fastest peer, with the range over the runs")
    ax.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=2)
    return figure
