"""Samples are matched by their ids, and variants by their ids, positions and alleles.

`stored/plink2/kept` is the first 25 samples of `study.v1`, by PLINK 1.90's `--keep --make-bed`,
which swapped 14 variants. `kept.sscore` is PLINK 2.00's `--score` of it with `WEIGHTS` for the
allele G, `cols=scoresums`, and `--read-freq` of `study.v1`.
"""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from bed_reader import to_bed

import jaxmtfl as mtfl
from jaxmtfl.datasets import read_plink
from jaxmtfl.sklearn import MTFLRegressor
from tests.comparisons import reloaded
from tests.problems import ROOT, assert_close, assert_same_fit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STORED = ROOT / "tests" / "stored" / "plink2"
WEIGHTS = np.where(np.arange(40) == 9, 0, (np.arange(40) % 7 - 3) / 4)
N, D, RNG = 60, 8, np.random.default_rng(0)
COUNTS = RNG.binomial(2, 0.4, (N, D)).astype(float)
Y = 2 * COUNTS[:, 3] - COUNTS[:, 6] + 0.1 * RNG.normal(size=N)
IDS, ORDER = np.arange(1, N + 1), RNG.permutation(N)
IS_SWAPPED = np.arange(D) % 3 == 0
SWAPPED = {
    "counts": np.where(IS_SWAPPED, 2 - COUNTS, COUNTS),
    "allele_1": np.where(IS_SWAPPED, "G", "A"),
    "allele_2": np.where(IS_SWAPPED, "A", "G"),
}
streamed_or_not = pytest.mark.parametrize("stream", [False, True])


@pytest.fixture
def write(tmp_path):
    def write(name="a", counts=COUNTS, rows=slice(None), columns=slice(None), **changes):
        fam = {"fid": IDS * 0, "iid": IDS}
        bim = {"chromosome": ["1"] * D, "sid": [f"rs{j}" for j in range(D)]}
        bim |= {"bp_position": 100 + np.arange(D), "allele_1": ["A"] * D, "allele_2": ["G"] * D}
        properties = {
            key: np.array(values).astype(int if key == "bp_position" else str)[
                rows if key in fam else columns
            ]
            for key, values in (fam | bim | changes).items()
        }
        to_bed(tmp_path / f"{name}.bed", np.array(counts[rows][:, columns]), properties)
        return read_plink(tmp_path / name)

    return write


def fit_of(X, y=Y, **options):
    return mtfl.lasso(mtfl.make_tasks(X, y, **options), 0.01, fit_intercept=True)


TRAITS = {
    "integers": pd.Series(Y, IDS),
    "floats": pd.Series(Y, 1.0 * IDS),
    "text": pd.DataFrame({"y": Y}, IDS.astype(str)),
    "pairs": pd.Series(Y, pd.MultiIndex.from_arrays([0 * IDS, IDS])),
    "named pairs": pd.DataFrame({"IID": IDS, "FID": "0", "y": Y}).set_index(["IID", "FID"]),
    "columns": pd.DataFrame({"#FID": 0, "IID": IDS, "y": Y}),
}


@pytest.mark.parametrize("trait", TRAITS.values(), ids=TRAITS)
def test_a_trait_is_matched_by_id(write, trait):
    assert_close(mtfl.make_tasks(write(), trait.iloc[ORDER]).y[:, 0], Y)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
def test_absent_ids_are_said_and_left_out(write, library):
    X, rows = write(iid=[f"{k:03}" for k in IDS]), ORDER[ORDER != 4]
    with pytest.warns(UserWarning, match="y lacks 1 of the samples of X.*'005'"):
        tasks = mtfl.make_tasks(X, library({"IID": IDS[rows], "y": Y[rows]}))
    np.testing.assert_array_equal(tasks.y[:, 0], np.where(IDS == 5, np.nan, Y))
    assert tasks.task_names == ("y",)
    with pytest.warns(UserWarning, match="X lacks 1 of the samples of y.*99"):
        mtfl.make_tasks(X, library({"IID": [*IDS, 99], "y": [*Y, 0.0]}))
    with pytest.raises(ValueError, match="ids of the"):
        mtfl.make_tasks(X, library({"IID": IDS + 100, "y": Y}))


def test_an_index_that_only_counts_rows_goes_by_position(write):
    assert_close(mtfl.make_tasks(write(), pd.Series(Y)).y[:, 0], Y)
    with pytest.warns(UserWarning, match="paired by position"):
        assert_close(mtfl.make_tasks(write(), pd.Series(Y, ORDER)).y[:, 0], Y)
    with pytest.raises(ValueError, match="named IID"):
        mtfl.make_tasks(write()[:10], pd.Series(Y, ORDER))


def test_every_argument_and_every_entry_is_matched(write):
    X, values = write(), {"sample_weight": IDS / N, "offset": np.sin(IDS), "covariates": IDS % 4}

    def shuffled(values):
        return pd.Series(values, IDS).iloc[ORDER]

    given = {name: shuffled(own) for name, own in values.items()}
    fit = fit_of(X, {"y": shuffled(Y)}, **given)
    assert_same_fit(fit, fit_of(COUNTS, **values))
    ours, theirs = ({k: own[k] for k in ("offset", "covariates")} for own in (given, values))
    assert_close(mtfl.predict(fit, X, **ours), mtfl.predict(fit, COUNTS, **theirs))
    cohorts = mtfl.make_tasks({"a": X[:20], "b": X[20:]}, dict.fromkeys("ba", shuffled(Y)))
    assert_close(np.concatenate(cohorts.y), Y)
    tasks = pickle.loads(pickle.dumps(mtfl.make_tasks(X, Y)))
    by_id, by_position = (
        mtfl.cross_validate(mtfl.lasso, tasks, {"lam": [0.1]}, folds=folds).fold_errors
        for folds in (shuffled(IDS % 3), IDS % 3)
    )
    assert_close(by_id, by_position)
    estimator = MTFLRegressor(0.01, model="lasso").fit(X, shuffled(Y))
    assert_close(estimator.coef_, fit_of(COUNTS).weights[:, 0])
    assert estimator.score(write("b", **SWAPPED), shuffled(Y)) > 0.99


def test_ids_that_repeat_across_families_need_the_family(write):
    families, members = np.divmod(np.arange(N), 3)
    X, trait = write(fid=families, iid=members + 1), pd.Series(Y, [families, members + 1])
    assert_close(mtfl.make_tasks(X, trait.iloc[ORDER]).y[:, 0], Y)
    for ambiguous in (trait.droplevel(0), trait.droplevel(0)[:3], pd.concat([trait, trait[:1]])):
        with pytest.raises(ValueError, match="ambiguous"):
            mtfl.make_tasks(X, ambiguous)


@streamed_or_not
def test_scores_on_a_file_that_plink_swapped_are_those_of_plink2(stream, tmp_path):
    fit = fit_of(read_plink(STORED / "study.v1"), np.arange(61.0), stream=stream)
    fit = reloaded(replace(fit, weights=WEIGHTS[:, None], intercept=np.zeros(1)), tmp_path)
    kept = read_plink(STORED / "kept")
    assert (kept.alleles == "A").sum() == 14
    expected = pd.read_csv(STORED / "kept.sscore", sep="\t")["SCORE1_SUM"]
    np.testing.assert_allclose(mtfl.predict(fit, kept)[:, 0], expected, atol=1e-4)


@streamed_or_not
@pytest.mark.parametrize("ids", [{}, {"sid": ["."] * D}, {"sid": ["same"] * D}], ids=str)
def test_swapped_alleles_are_recoded_everywhere(write, stream, ids):
    X = write(**ids)
    other = write("b", **SWAPPED, **ids, columns=slice(None, None, -1), chromosome=["chr1"] * D)
    for fit in (fit_of(X, stream=stream), mtfl.inclusion(mtfl.make_tasks(X, Y))):
        for new in (other, mtfl.make_tasks(other, Y, stream=stream)):
            assert_close(mtfl.predict(fit, new), mtfl.predict(fit, COUNTS))
    assert_same_fit(fit_of([X, other], [Y, Y], stream=stream), fit_of([COUNTS] * 2, [Y, Y]))


def test_variants_without_ids_are_named_and_never_paired_by_position(write):
    X = write(sid=["."] * D)
    assert fit_of(X).feature_names[3] == "1:103:A:G"
    elsewhere = write("b", sid=["."] * D, bp_position=200 + np.arange(D))
    with pytest.raises(ValueError, match="lacks the variants '1:100:A:G'"):
        mtfl.predict(fit_of(X), elsewhere)
    with pytest.raises(ValueError, match="lacks the variants"):
        mtfl.make_tasks([X, elsewhere], [Y, Y])
    with pytest.warns(UserWarning, match="other positions"):
        mtfl.predict(fit_of(write("c")), write("d", bp_position=200 + np.arange(D)))


@pytest.mark.parametrize("unknown", ["0", "."])
def test_a_constant_variant_takes_its_allele_from_the_others(write, unknown):
    def constant(name, allele):
        first = {"allele_1": [unknown, *"A" * (D - 1)], "allele_2": [allele, *"G" * (D - 1)]}
        return write(name, COUNTS * (np.arange(D) > 0), **first)

    tasks = mtfl.make_tasks([constant("g", "G"), constant("c", "A"), write()], [Y] * 3)
    assert_close([X[:, 0] for X in tasks.X], [0 * Y, 2 + 0 * Y, COUNTS[:, 0]])
    with pytest.raises(ValueError, match=r"'rs0' has the alleles A and G .* but T and G"):
        mtfl.make_tasks([constant("g", "G"), write(), write("t", allele_1=["T"] * D)], [Y] * 3)


def test_other_pairs_of_alleles_are_refused(write):
    with pytest.raises(ValueError, match="A and G in the fit, but T and C in X"):
        mtfl.predict(fit_of(write()), write("b", allele_1=["T"] * D, allele_2=["C"] * D))


@streamed_or_not
def test_a_file_set_for_each_chromosome_is_one_X(write, stream, tmp_path):
    write("one", columns=slice(5)), write("two", rows=ORDER, columns=slice(5, D))
    X = read_plink([tmp_path / "one", tmp_path / "two"])
    assert_same_fit(fit_of(X, stream=stream), fit_of(COUNTS))
    assert_close(np.asarray(X[["9", "2"], ["rs6", "rs3"]]), COUNTS[[8, 1]][:, [6, 3]])
    with pytest.raises(KeyError, match="rs99"):
        X[:, ["rs99"]]
    write("two", iid=IDS + 1)
    with pytest.raises(ValueError, match="other samples"):
        read_plink([tmp_path / "one", tmp_path / "two"])


@pytest.mark.parametrize("change", [SWAPPED, {"counts": SWAPPED["counts"]}], ids=["both", "bed"])
def test_a_file_that_was_rewritten_is_noticed(write, change):
    stored = pickle.dumps(mtfl.make_tasks(write(), Y, stream=True))
    write(**change)
    with pytest.raises(ValueError, match="gone or has changed"):
        pickle.loads(stored)


def test_the_state_in_an_old_pickle_opens_unless_its_alleles_have_changed(write, tmp_path):
    X = write()[5:, ::2]
    state = {
        name: getattr(X, name) for name in ("samples", "variants", "alleles", "_rows", "_columns")
    }
    state |= {"_file": tmp_path / "a.bed", "_size": (N, D)}
    (old := object.__new__(type(X))).__setstate__(state)
    assert_close(np.asarray(old), COUNTS[5:, ::2])
    write(**SWAPPED)
    with pytest.raises(ValueError, match="gone or has changed"):
        old.__setstate__(state)
    with pytest.raises(ValueError, match="gone or has changed"):
        np.asarray(X)


@pytest.mark.parametrize(("key", "suffix"), [("sid", "bim"), ("iid", "fam")])
def test_an_id_with_a_space_is_refused_by_its_line(write, key, suffix):
    ids = [f"id{k}" + " b" * (k == 2) for k in range(D if key == "sid" else N)]
    with pytest.raises(ValueError, match=rf"Line 3 of .*\.{suffix} is not 6 values"):
        write(**{key: ids})


def _at_one_position(write, name, ids, alleles, **changes):
    first, second = zip(*alleles, *[("A", "G")] * (D - len(alleles)), strict=True)
    ids, positions = [*ids, *"stuvwxyz"[len(ids) :]], np.maximum(np.arange(D), 1)
    return write(name, sid=ids, allele_1=first, allele_2=second, bp_position=positions, **changes)


@pytest.mark.parametrize("ids", [["del", "ins"], [".", "."]], ids=str)
def test_an_insertion_is_not_taken_for_the_deletion_beside_it(write, ids):
    both = partial(_at_one_position, write, ids=ids, alleles=[("A", "AT"), ("AT", "A")])
    fit = fit_of(X := both("both"))
    assert_close(
        mtfl.predict(fit, both("turned", columns=slice(None, None, -1))), mtfl.predict(fit, X)
    )
    for fitted in fit, fit_of(both("deletion", columns=np.arange(D) != 1)):
        with pytest.raises(ValueError, match=r"lacks the variant.*an insertion beside a deletion"):
            mtfl.predict(fitted, both("insertion", columns=slice(1, None)))


def test_two_variants_never_share_a_column(write):
    both = partial(_at_one_position, write, ids=["a", "b"], alleles=[])
    with pytest.raises(ValueError, match="one variant for several of the fit: 'a', 'b'"):
        mtfl.predict(fit_of(both("both")), both("one", columns=slice(1, None)))


def test_other_padding_five_columns_and_negative_positions_are_read_as_by_plink(write, tmp_path):
    write(rows=slice(57))
    contents = np.fromfile(tmp_path / "a.bed", np.uint8)
    contents[3:].reshape(D, -1)[:, -1] |= 0b10101000  # as EIGENSOFT's convertf pads
    contents.tofile(tmp_path / "a.bed")
    lines = map(str.split, (tmp_path / "a.bim").read_text().replace("101", "-101").splitlines())
    (tmp_path / "a.bim").write_text("".join(" ".join(f[:2] + f[3:]) + "\n" for f in lines))
    with pytest.warns(UserWarning, match="negative position are left out: 'rs1'"):
        assert_close(read_plink(tmp_path / "a"), np.delete(COUNTS[:57], 1, axis=1))


def test_without_families_the_iid_decides_and_other_families_are_named(write):
    traits = pd.DataFrame({"FID": IDS, "IID": IDS, "y": Y}).iloc[ORDER]
    assert_close(mtfl.make_tasks(write(), traits).y[:, 0], Y)
    with pytest.raises(ValueError, match="another FID"):
        mtfl.make_tasks(write("b", fid=IDS + 100), traits)


def test_ids_and_text_may_be_string_views(write):
    table = pl.DataFrame({"IID": IDS.astype(str), "sex": np.resize(["f", "m"], N)})[ORDER]
    views = pa.table(
        {name: pa.array(table[name].to_list(), pa.string_view()) for name in table.columns}
    )
    assert_close(mtfl.make_tasks(write(), Y, covariates=views).covariates[:, 1], np.arange(N) % 2)
