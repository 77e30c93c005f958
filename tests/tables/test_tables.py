"""A table as people save it gives the clean table's result, or an error that names the cause."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import jbridge
from jbridge.priors import Bridge
from tests.tables.common import assert_same_data, design, read, survey

F = survey()[["age", "x", "herd", "site", "y"]]
CSV = F.to_csv(index=False)
FORMULA = "y ~ . - herd + C(herd):site + I(site == 'east'):x"
pytestmark = pytest.mark.usefixtures("no_sampler")


def lines(change):
    return "\n".join(map(change, CSV.splitlines())) + "\n"


SAVED = {
    "empty rows": CSV + ",,,,\n,,,,\n",
    "an empty row inside": CSV.replace("\n", "\n,,,,\n", 1),
    "an empty column": lines(lambda x: x + ","),
    "an empty first column": lines(lambda x: "," + x),
    "empty rows and columns": lines(lambda x: x + ",,") + ",,,,,,\n",
    "row numbers": F.to_csv(),
    "shuffled row numbers": F.set_axis(F.index[::-1] * 3).to_csv(),
    "row names": F.rename("r{}".format).to_csv(),
    "row numbers, twice": F.reset_index(names="Unnamed: 0").to_csv(),
    "row numbers of empty rows": F.to_csv() + "60,,,,,\n",
    "spaces in labels": CSV.replace("east", "east ", 3).replace("west", "\xa0west", 2),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_what_saving_adds_changes_nothing(saved, library):
    frame, clean = (library.read_csv(io.StringIO(x)) for x in (SAVED[saved], CSV))
    with warnings.catch_warnings(action="error"):
        assert_same_data(read(frame, "y"), read(clean, "y"))
        assert_same_data(read(frame, frame["y"]), read(clean, "y"))
        assert_same_data(data := read(FORMULA, frame), read(FORMULA, clean))
    np.testing.assert_array_equal(design(data, frame), data.X)


def test_every_entry_point_reads_a_saved_table():
    frame, clean = (pd.read_csv(io.StringIO(x)) for x in (F.to_csv() + ",,,,,\n", CSV))
    found, expected = (jbridge.classical(x, "y").predict(x) for x in (frame, clean))
    np.testing.assert_allclose(found, [*expected, np.nan])
    scores = [jbridge.cross_validate(x, "y", folds=2, num_samples=10) for x in (frame, clean)]
    assert scores[0].total == pytest.approx(scores[1].total)
    posterior = jbridge.fit(frame, "y")
    np.testing.assert_allclose(posterior.predict(frame), [*posterior.predict(clean), np.nan])
    gaps = [posterior.contrast(x.assign(x=2 * x.x), x)["contrast"]["mean"] for x in (frame, clean)]
    assert gaps[0] == pytest.approx(gaps[1])


def test_a_table_of_floats_is_tidied_too():
    clean = F.drop(columns="site").astype(float)
    frame = pd.read_csv(io.StringIO(clean.assign(**{"": None}).to_csv() + ",,,,,\n"))
    assert set(map(str, frame.dtypes)) == {"float64"}
    assert_same_data(read(frame.round(9), "y"), read(clean.round(9), "y"))


def test_an_empty_column_with_a_name_is_reported():
    with pytest.warns(UserWarning, match=r"nothing in them \('notes'\)"):
        assert_same_data(read(F.assign(notes=" "), "y"), read(F, "y"))
    with pytest.raises(ValueError, match="'notes' of X is missing"):
        read("y ~ x + notes", F.assign(notes=np.nan))


def test_spaces_around_a_name_do_not_hide_it():
    frame = pd.read_csv(io.StringIO(CSV.replace(",", ", ")))
    clean = pd.read_csv(io.StringIO(CSV))
    assert_same_data(read(FORMULA, frame), read(FORMULA, clean))
    data = read(frame, "y")
    np.testing.assert_array_equal(design(data, clean), read(clean, "y").X)
    assert data.encoding.places("x") == (1,)


def typed(column, row, value):
    frame = F.astype({column: object})
    frame.loc[row, column] = value
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)))


REFUSED = {
    "a question mark": (typed("x", 41, "?"), r"'x' .* row 41 is '\?'.*na_values=\['\?'\]"),
    "one in y": (typed("y", 41, "?"), r"y must hold numbers, but row 41 is the text '\?'"),
    "a slip among few numbers": (typed("herd", 7, "l"), "'herd' .* row 7 is 'l'"),
    "a space": (typed("age", 9, " "), "'age' .* row 9"),
    "a decimal comma": (typed("x", 5, "1,5"), "'x' .* row 5 is '1,5'.*decimal="),
    "the header again": (pd.read_csv(io.StringIO(CSV + CSV)), "row 60 is '(age|x)'"),
    "another case": (typed("site", 50, "East"), r"'east' in row \d+ and 'East' in row 50"),
    "a full stop": (typed("site", 50, "east."), "'east.' in row 50"),
    "wide letters": (typed("site", 50, "ｅａｓｔ"), "'ｅａｓｔ' in row 50"),
    "a blank label": (typed("site", 3, "  "), "'site' of X is missing .* row 3"),
    "a column with no name": (F.assign(**{"Unnamed: 5": F.x}), "'Unnamed: 5' of X has no name"),
    "row numbers": (F.reset_index(), "'index' of X looks like row numbers"),
    "a unit": (F.assign(dose=F.age.map("{} kg".format)), "'dose' .* amounts as text"),
    "a date": (F.assign(day=F.age.map("19{}-01-31".format)), "'day' .* dates or amounts as text"),
    "a gap among yes and no": (F.assign(ill=np.resize(["yes", "no", "?"], 60)), r"'\?' in row 2"),
    "no rows": (F[:0], "X has no rows"),
    "only empty rows": (F.where(F.x < 0, axis=0), "X has no rows"),
}


@pytest.mark.parametrize("case", REFUSED)
@pytest.mark.parametrize("formula", [None, "y ~ .", "y ~ log(x) + I(2 * age) + herd:site + ."])
def test_the_message_names_the_cell_at_fault(case, formula):
    frame, message = REFUSED[case]
    with pytest.raises((TypeError, ValueError), match=message):
        read(formula, frame) if formula else read(frame, "y")


def test_a_file_that_was_not_split_is_recognised():
    with pytest.raises(ValueError, match="may need another sep="):
        read(pd.read_csv(io.StringIO(CSV.replace(",", ";"))), "y")
    with pytest.raises(ValueError, match="may need skiprows="):
        read(pd.read_csv(io.StringIO("Herds,,,,\n" + CSV)), "y")


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32), st.sampled_from([str, object, "category"]))
def test_what_cannot_be_seen_in_a_label_does_not_count(seed, dtype):
    rng = np.random.default_rng(seed)
    clean = F.assign(site=F.site.replace("north", "Sète"), died=rng.choice(["no", "yes"], 60))

    def retyped(labels):
        before, after = rng.choice(["", "", " ", "\t", "\xa0", "\u200b"], (2, 60))
        labels = labels.mask(rng.random(60) < 0.5, labels.str.normalize("NFD"))
        return before + labels.to_numpy(object) + after

    frame = clean.assign(**{x: pd.Series(retyped(clean[x]), dtype=dtype) for x in ("site", "died")})
    for y, family, inputs in (
        ("died", "logistic", {}),
        ("site", "multinomial", {}),
        ("y", "cox", {"event": "died", "strata": "site"}),
    ):
        assert_same_data(read(frame, y, family, **inputs), read(clean, y, family, **inputs))


def test_text_that_may_mark_a_gap_is_a_label_unless_gaps_are_to_be_dropped():
    frame = F.assign(site=F.site.replace("north", "NA"))
    assert "NA" in read(frame, "y").encoding.levels["site"]
    with pytest.raises(ValueError, match=r"'site' of X has 'NA' in row \d+.*na_values"):
        read(frame, "y", missing="drop")
    assert read(frame.astype({"site": "category"}), "y", missing="drop").counts.all()


def test_a_number_finds_the_level_that_is_its_text():
    data = read(F.assign(herd=F.herd.astype(str).astype("category")), "y")
    np.testing.assert_array_equal(data.new_rows(F, None, {}, {}, "prior").X, data.X)


def test_labels_in_a_y_of_numbers_point_to_the_family():
    with pytest.raises(TypeError, match=r"has the labels .* pass family=.logistic"):
        read(F, "site")


def test_with_no_intercept_each_level_has_its_own_mean():
    y = F.site.map({"east": 10, "north": 20, "west": 30}).to_numpy() + F.y
    estimate = jbridge.classical(F[["site"]], y, intercept=False)
    np.testing.assert_allclose(estimate.beta, y.groupby(F.site).mean(), rtol=0.01)
    assert "site[east]" in read(F[["site"]], y, intercept=False).encoding.names
    assert "site[east]" not in read(F.assign(one=1), "y", intercept=False).encoding.names
    assert "site[east]" not in read(F, "y", "cox", intercept=False).encoding.names


def test_case_counts_where_the_dtype_declares_it():
    genotypes = F.site.map({"east": "AA", "north": "Aa", "west": "aa"})
    assert len(read(F.assign(site=genotypes.astype("category")), "y").encoding.levels["site"]) == 3
    for formula in ("y ~ C(site)", "y ~ x:site", "y ~ I(site == 'aa')", "y ~ site.isin(['aa'])"):
        with pytest.raises(ValueError, match="differ only by case"):
            read(formula, F.assign(site=genotypes))
    assert read("y ~ I(site.str.lower() == 'aa')", F.assign(site=genotypes)).X.all()
    with pytest.raises(ValueError, match="'east' in the fit and 'East' in row 0"):
        jbridge.fit(F, "y").predict(F.assign(site="East"), new_levels="prior")


IS_ILL = (F.y > 2.5).to_numpy()
CASES = np.where(IS_ILL, "case", "control")


@pytest.mark.parametrize(
    "y",
    [
        CASES,
        np.where(IS_ILL, "disease", "healthy"),
        pd.Categorical(CASES, ["control", "case"]),
        pa.array(CASES).dictionary_encode(),
        pd.Categorical(np.where(IS_ILL, "yes", "no"), ["yes", "no"]),
    ],
)
def test_which_class_is_modelled_is_never_a_guess(y):
    with pytest.raises(ValueError, match="pass positive="):
        read(F[["x"]], y, "logistic")
    ill = np.asarray(y)[IS_ILL][0]
    np.testing.assert_array_equal(read(F[["x"]], y, "logistic", positive=ill).y, IS_ILL)


@pytest.mark.parametrize("pair", [("No", "Yes"), ("FALSE", "TRUE"), ("n", "y"), ("0", "1"), (1, 2)])
def test_plain_pairs_need_no_keyword(pair):
    y = np.array(pair)[1 * IS_ILL]
    for each in (y, pd.Categorical(y)):
        np.testing.assert_array_equal(read(F[["x"]], each, "logistic").y, IS_ILL)
    if pair != (1, 2):
        np.testing.assert_array_equal(read(F, "y", "cox", event=y).per_row["event"], IS_ILL)


def test_an_event_of_other_labels_is_refused():
    with pytest.raises(ValueError, match=r"event must be 1 or 0, or yes or no, but row 0 is 'c"):
        read(F, "y", "cox", event=CASES)


def test_grades_need_an_order_that_is_declared():
    grades = ["west", "east", "north"]
    with pytest.raises(ValueError, match="need a declared order"):
        read(F[["x"]], pd.Categorical(F.site, grades), "ordinal")
    ordered = read(F[["x"]], pd.Categorical(F.site, grades, ordered=True), "ordinal")
    assert ordered.classes == tuple(grades)
    assert read(F[["x"]], F.herd.astype("category"), "ordinal").classes == (1, 2, 3, 4)


@pytest.mark.parametrize("block", ["herd", "x:herd"])
def test_group_numbers_are_not_taken_for_a_quantity(block):
    with pytest.raises(ValueError, match=r"frame\['herd'\].astype\(.category.\), or C\(herd\)"):
        jbridge.fit_formula(f"y ~ x + {block}", F, prior={"farm": (block, Bridge(alpha=2))})
    block = block.replace("herd", "C(herd)")
    mixed = jbridge.fit_formula(f"y ~ x + {block}", F, prior={"farm": (block, Bridge(alpha=2))})
    assert len(mixed.names) == 5


def test_nor_are_they_in_a_sparse_matrix():
    X = scipy.sparse.csr_array(F[["x", "herd"]].to_numpy())
    with pytest.raises(ValueError, match="has only 'x1', which holds numbers"):
        jbridge.fit(X, F.y, prior={"farm": ("x1", Bridge(alpha=2))})


STUDY = F.assign(died=1 * (survey(1).age > 50), w=survey(2).herd)
STUDY["status"] = np.where(STUDY.died, "dead", "alive")
PLAIN = STUDY.drop(columns="status")


def test_a_column_that_is_passed_whole_is_no_predictor():
    expected = read(PLAIN, "y", "cox", event="died", weights="w")
    passed = {"event": PLAIN["died"], "weights": PLAIN["w"]}
    assert_same_data(read(PLAIN, PLAIN["y"], "cox", **passed), expected)
    assert_same_data(read("y ~ .", PLAIN, "cox", **passed), expected)
    assert read("scale(y) ~ .", F).encoding.sources == ("age", "x", "herd", "site")


@pytest.mark.parametrize(
    ("frame", "inputs", "culprit"),
    [
        (F, {"y": F.y.to_numpy()}, "y"),
        (F, {"y": np.log(F.y)}, "y"),
        (F, {"y": np.log10(F.y.to_numpy())}, "y"),
        (F, {"y": F.y > 3, "family": "logistic"}, "y"),
        (F, {"y": F.site == "north", "family": "logistic"}, "site"),
        (F, {"y": pd.factorize(F.site, sort=True)[0], "family": "multinomial"}, "site"),
        (F.assign(log_y=np.log(F.y)), {"y": "y"}, "log_y"),
        (F[["x", "y"]], {"y": (F.y / 1000).tolist()}, "y"),
        (PLAIN, {"y": "y", "family": "cox", "event": PLAIN.died.to_numpy()}, "died"),
        (PLAIN, {"y": "y", "family": "cox", "event": PLAIN.died == 0}, "died"),
        (STUDY, {"y": "y", "family": "cox", "event": "died"}, "status"),
        (PLAIN, {"y": "y", "weights": 1 / PLAIN.w, "weighting": "survey"}, "w"),
        (PLAIN, {"y": "died", "family": "logistic", "trials": PLAIN.w.to_numpy()}, "w"),
    ],
)
def test_a_column_that_an_input_is_made_from_is_named(frame, inputs, culprit):
    with pytest.raises(ValueError, match=f"Column '{culprit}' of X would be a predictor"):
        read(frame, **inputs)


def test_a_formula_may_name_such_a_column_or_remove_it():
    event = STUDY.status == "dead"
    with pytest.raises(ValueError, match=r"Write \. - status"):
        read("y ~ . - died", STUDY, "cox", event=event)
    assert "status" not in read("y ~ . - died - status", STUDY, "cox", event=event).encoding.sources
    assert "w" in read("y ~ w + .", PLAIN, weights=PLAIN.w).encoding.sources


def test_a_true_predictor_is_not_taken_for_a_leak():
    rising = pd.DataFrame({"t": np.arange(40.0), "rare": np.arange(40) == 7})
    noise = np.random.default_rng(0).normal(size=40) / 10
    for y in (2 * rising.t + noise, rising.rare.to_numpy(), rising.t.to_numpy() > 20):
        assert read(rising, y).encoding.sources == ("t", "rare")
    sentinel = np.where(rising.rare, 1e9, 0)
    assert read(rising.assign(t=rising.t + sentinel), noise + sentinel).X.shape == (40, 2)
