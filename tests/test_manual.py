"""The examples, and the code samples of the manual."""

import re
import runpy
import shutil
from contextlib import contextmanager
from functools import partial

import jax
import numpy as np
import pytest

import jaxmtfl as mtfl
from jaxmtfl.datasets import _hiv
from tests.problems import ROOT, flax_nnx, output_of, python

NUMBER = re.compile(r"(?<![\w'])(-?\d+\.?\d*)(?![\w'])")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def _blocks(language, page):
    return "".join(re.findall(rf"(?ms)^```(?:{language})\n(.*?)^```", page))


@contextmanager
def _jax_defaults():
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@pytest.fixture
def example(monkeypatch, capsys):
    """Gives the output of one. It runs in this process, to share imports and programs."""

    def run(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
        with _jax_defaults():
            runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.fixture
def check_page(tmp_path, monkeypatch, capsys):
    """Runs a page's samples, and compares all that they print with its blocks of text.

    The last digits, and a feature on the edge of selection, may depend on the CPU.
    """

    def check(page, languages="python|py"):
        text = page.read_text("utf-8")
        monkeypatch.chdir(tmp_path)
        with _jax_defaults():
            exec(compile(_blocks(languages, text), page.name, "exec"), {"__name__": __name__})
        shown = _blocks("text", text) if "py" in languages.split("|") else ""
        printed, shown = map(NUMBER.split, (capsys.readouterr().out, shown))
        assert " ".join(printed[::2]).split() == " ".join(shown[::2]).split()
        np.testing.assert_allclose(np.double(printed[1::2]), np.double(shown[1::2]), 0.03, 0.011)

    return check


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_sample_asserts_its_claim_or_shows_its_output(page):
    samples = re.findall(r"(?ms)^```(?:python|py)\n(.*?)^```\s*(.{0,7})", page.read_text("utf-8"))
    unshown = [code for code, after in samples if not after.startswith(("```text", "!["))]
    assert [code for code in unshown if "assert " not in code] == []


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_samples_run(page, check_page):
    """Those that need files are marked `py`, and have tests of their own."""
    check_page(page, "python")


def test_the_sample_of_plink_files_runs(check_page, tmp_path):
    for file in ROOT.glob("tests/stored/plink2/study.v1.*"):
        shutil.copy(file, tmp_path / f"study{file.suffix}")
    rows = (f"0,person{number},{number % 7}" for number in reversed(range(61)))
    (tmp_path / "traits.csv").write_text("\n".join(["FID,IID,height", *rows]))
    check_page(ROOT / "docs" / "large.md")


def test_quickstart():
    output = output_of(python("examples/quickstart.py", optimised=True))
    lasso, stages, automatic = map(float, re.findall(r"error: +([\d.]+)\n", output))
    assert automatic < stages < lasso / 10


@pytest.mark.parametrize(
    "name", ["learn_penalties", "feature_extractor", "meta_learning", "prune_network"]
)
def test_composition_examples_assert_their_outcome(name, example):
    if name == "prune_network":
        flax_nnx()
    assert example(name)


def test_the_comparison_of_models_ends_in_a_table_and_a_picture(tmp_path, monkeypatch, capsys):
    """By plain calls, as one draw does not repay six programs. `test_studies.py` equates both."""
    monkeypatch.setattr(mtfl, "study", partial(mtfl.study, compiled=False, n_jobs=1))
    monkeypatch.setattr(mtfl, "cross_validate", partial(mtfl.cross_validate, n_folds=3))
    monkeypatch.setattr("sys.argv", ["", str(tmp_path / "errors.png"), "1"])
    runpy.run_path(str(ROOT / "examples" / "compare_models.py"))
    output = capsys.readouterr().out
    differences = re.findall(r"MSMTFL-AT +error(?: +\S+){4} +(\S+)", output)
    assert len(differences) == 6
    assert sum(map(float, differences)) < 0
    assert (tmp_path / "errors.png").stat().st_size > 10_000


def test_a_csv_file_with_text_and_gaps_gives_the_true_features(example):
    output = example("from_csv")
    assert re.findall(r"^(marker\d+|drug=\w+)", output, re.MULTILINE) == [
        "marker2",
        "marker7",
        "drug=B",
    ]


def test_cohorts_example_finds_the_true_variants(tmp_path, example):
    output = example("cohorts", tmp_path / "sets.png")
    assert re.search(r"Credible sets at 95 %: 2\n.*rs45 .*all tasks\n.*rs212 .*'?north", output)
    assert (tmp_path / "sets.png").stat().st_size > 10_000


def test_survival_example(data_folder, example, tmp_path, monkeypatch):
    """With one validation set inside two outer folds, as the whole takes a minute."""
    autofit = mtfl.autofit

    def quickly(tasks, **options):
        return autofit(
            tasks, folds=[-(np.arange(len(y)) % 3 > 0).astype(int) for y in tasks.y], **options
        )

    monkeypatch.setattr(mtfl, "autofit", quickly)
    monkeypatch.setattr(mtfl, "assess", partial(mtfl.assess, n_folds=2))
    output = example("survival", data_folder / "npz", tmp_path / "survival.png")
    assert re.search(r"autofit +0\.(5[5-9]|6)\d* ± 0\.01", output)
    chances = np.double(re.findall(r"debulk = \d +(\S+) +(\S+) +(\S+)", output))
    assert chances.shape == (2, 3)
    assert (np.diff(chances) < 0).all()
    assert (tmp_path / "survival.png").stat().st_size > 10_000


def test_parkinsons_example(data_folder, example):
    table = data_folder / "parkinsons" / "parkinsons_updrs.data"
    output = example("parkinsons", table)
    assert "HNR" in output
    assert float(output.split("R²:")[1]) > 0.9


@pytest.fixture
def hiv_download(data_folder, monkeypatch):
    monkeypatch.setattr(_hiv, "_downloaded", lambda: _hiv._read(data_folder / "npz" / "hiv.npz"))


def test_the_tutorial_prints_and_draws_what_it_shows(hiv_download, check_page, tmp_path):
    check_page(page := ROOT / "docs" / "tutorial.md")
    shown = re.findall(r"figures/(\S+png)", page.read_text("utf-8"))
    assert {picture.name for picture in tmp_path.glob("*.png")} == set(shown)


def test_the_readme_prints_what_it_shows(hiv_download, check_page):
    check_page(ROOT / "README.md", "py")


def test_hiv_example_names_the_known_mutations(data_folder, example):
    output = example("hiv", data_folder / "npz")
    assert re.search(r"3TC \(held-out R² 0\.[89].*184V", output)
    assert re.search(r"TDF \(held-out .*65R", output)
