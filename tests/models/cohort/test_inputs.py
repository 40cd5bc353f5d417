import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import geoagg
from geoagg import CohortProbit, EstimationError, GeoaggWarning, InputError
from tests.models.cohort.surveys import FORMULA, KEYS, simulate


@pytest.fixture(scope="module")
def frame():
    return simulate(cohorts=60)


def table(frame, formula=FORMULA, **options):
    return CohortProbit(formula, frame, **KEYS | options).fit().coefficients().to_numpy()


def members_table(ds, formula=FORMULA, **options):
    return CohortProbit(formula, ds, period="year").fit(**options).coefficients().to_numpy()


@pytest.mark.parametrize(
    ("outcome", "values"),
    [
        ("smokes", [False, True]),
        ("smokes", ["No", " yes"]),
        ("I(smokes > 2)", [1, 20]),
        ("I(smokes == 'daily ~')", ["never", "daily ~"]),
    ],
)
def test_outcomes_as_people_code_them(frame, outcome, values):
    coded = frame.assign(smokes=np.array(values)[frame["smokes"]])
    assert_allclose(table(coded, f"{outcome} ~ income + price"), table(frame))


def test_a_categorical_outcome_of_zeros_and_ones(frame):
    assert_allclose(table(frame.astype({"smokes": "category"})), table(frame))


def test_no_usable_record_names_the_cause(frame):
    with pytest.raises(InputError, match=r"values are missing for price\."):
        table(frame.assign(price=np.nan))
    with pytest.raises(InputError, match="no rows"):
        table(frame.iloc[:0])


def test_formulas_transform_and_quote(frame):
    other = frame.rename(columns={"smokes": "a~b"}).assign(area=np.exp(frame["income"]))
    assert_allclose(table(other, "`a~b` ~ 0 + log(area) + price"), table(frame))


def test_a_category_is_its_dummy(frame):
    rich = frame["income"] > 0
    labelled = frame.assign(income=pd.Categorical(np.where(rich, "high", "low"), ["low", "high"]))
    assert_allclose(table(labelled), table(frame.assign(income=rich)))
    assert_allclose(members_table(geoagg.from_frame(labelled, "born")), table(labelled))


def test_keys_may_be_several_columns_or_the_index_and_types_nullable(frame):
    split = frame.assign(decade=frame["born"] // 10, digit=(frame["born"] % 10).astype(str))
    assert_allclose(table(split, cohort=["decade", "digit"]), table(frame))
    assert_allclose(members_table(geoagg.from_frame(split, ["decade", "digit"])), table(frame))
    assert_allclose(table(frame.set_index(["born", "year"])), table(frame))
    assert_allclose(table(frame.convert_dtypes()), table(frame))
    assert_allclose(table(frame.astype(object)), table(frame))


@pytest.mark.parametrize("column", ["born", "year", "smokes", "income"])
@pytest.mark.parametrize("dtype", [float, "Float64", object])
def test_records_with_a_gap_are_left_out_aloud(frame, column, dtype):
    gappy = frame.assign(**{column: frame[column].astype(dtype).mask(frame.index < 3)})
    with pytest.warns(GeoaggWarning, match=f"leaves out 3 of .* no value for {column}"):
        assert_allclose(table(gappy), table(frame.iloc[3:]))


def test_an_empty_cell_is_named_or_its_cohort_left_out(frame):
    gappy = frame.query("born != 1807 or year != 2005")
    with pytest.raises(EstimationError, match=r"cohort 1807 has none in 2005.*min_cell_size=1"):
        table(gappy)
    with pytest.warns(GeoaggWarning, match="leaves out 1 cohort .*: 1807"):
        assert_allclose(table(gappy, min_cell_size=1), table(frame.query("born != 1807")))
    with pytest.raises(EstimationError, match="No cohort has 99 records"):
        table(frame, min_cell_size=99)


def test_a_member_dataset_has_its_units_as_cohorts(frame):
    ds = geoagg.from_frame(frame, "born")
    assert_allclose(members_table(ds), table(frame))
    assert_allclose(members_table(ds.chunk(member=1000)), table(frame))
    without_one = ds.isel(member=ds["unit"].values != 7)
    assert_allclose(members_table(without_one), table(frame.query("born != 1807")))
    with pytest.warns(GeoaggWarning, match="counts each member once"):
        members_table(ds.assign(area=ds["area"] + ds["unit"]))
    with pytest.raises(InputError, match="cohorts are its units"):
        table(ds)
    with pytest.raises(InputError, match="'year' is none of the members' covariates"):
        members_table(geoagg.from_frame(frame, ["born", "year"]))


def test_repeated_point_surveys_overlaid_on_polygons(frame):
    west = np.arange(61.0)  # no point falls in the last
    units = gpd.GeoDataFrame(
        {"GEOID": [f"{x:05.0f}" for x in west]},
        geometry=shapely.box(west, 40, west + 1, 41),
        crs=4326,
    )
    places = shapely.points(frame["born"] - 1799.5, 40.5)
    points = gpd.GeoDataFrame(frame.drop(columns="born"), geometry=places, crs=4326)
    ds = geoagg.overlay_points(points, units, id="GEOID")
    assert_allclose(members_table(ds), table(frame))
    assert_allclose(members_table(ds, cov_type="conley", cutoff_km=10), table(frame))


def test_conley_errors_of_places_in_pairs_are_those_of_clusters(frame):
    pair = np.arange(60) // 2
    places = {"unit_lon": ("unit_id", 1.0 * pair), "unit_lat": ("unit_id", 0.0 * pair)}
    model = CohortProbit(
        FORMULA, geoagg.from_frame(frame, "born").assign_coords(places), period="year"
    )
    clustered = model.fit("cluster", clusters=pd.Series(pair, 1800 + np.arange(60)))
    assert_allclose(
        model.fit("conley", cutoff_km=50).cov_params(), clustered.cov_params() * 29 / 30
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("income + price", "needs an outcome"),
        ("smokes ~ 1", "a variable on each side"),
        ("smokes ~ income ~ price", "several parts|cannot be read"),
        ("smokes ~ smokes + income", "on both sides"),
        ("smokes + price ~ income", "must be one column"),
        ("smokes ~ wage", "needs wage"),
        ("price ~ income", "must be 0 or 1"),
        ("I(smokes.sum()) ~ income", "may not hold"),
        ("smokes ~ I(income.sum())", "may not hold"),
    ],
)
def test_bad_formulas(frame, formula, message):
    with pytest.raises(InputError, match=message):
        table(frame, formula)


def test_an_unclear_outcome_suggests_a_formula(frame):
    with pytest.raises(InputError, match=r"holds 1\.0, 2\.0\. .*I\(smokes == 2\.0\)"):
        table(frame.assign(smokes=frame["smokes"] + 1))
    with pytest.raises(InputError, match=r"I\(smokes == '(daily|never)'\)"):
        table(frame.assign(smokes=np.where(frame["smokes"], "daily", "never")))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cohort": None}, "cohort must name"),
        ({"cohort": "year"}, "without the period"),
        ({"period": "wave"}, "no column 'wave'"),
        ({"min_cell_size": 0}, "1 or more"),
    ],
)
def test_bad_arguments(frame, options, message):
    with pytest.raises(InputError, match=message):
        table(frame, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pooled"}, "Choose one of"),
        ({"weighting": "optimal"}, 'needs method="minimum_distance"'),
        ({"cov_type": "cluster"}, "go together"),
        ({"cov_type": "conley", "cutoff_km": 10}, "cohorts that are places"),
    ],
)
def test_bad_options(frame, options, message):
    with pytest.raises(InputError, match=message):
        CohortProbit(FORMULA, frame, **KEYS).fit(**options)


def cell_means(frame, name):
    return frame.groupby(["born", "year"])[name].transform("mean")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.query("born < 1807"), "need at least 8 cohorts, but the records hold 7"),
        (lambda f: f.query("year == 2005"), "All records are from the period 2005"),
        (lambda f: f.assign(smokes=f.smokes * (f.year != 2005)), "0 for every record in 2005"),
        (lambda f: f.assign(price=f.year - f.born), "price changes alike in every cohort"),
        (lambda f: f.assign(price="high"), "price has the same category in every record"),
        (lambda f: f.assign(price=f.born / 7), "price changes alike in every cohort"),
        (lambda f: f.assign(price=2 * f.income + f.born), "price is a combination of income"),
        (lambda f: f.assign(price=f.price * (f.year > 2000)), "price in 2000 is the same in all"),
        (lambda f: f.assign(price=(f.year - f.born) ** 2), "price in 2010 follows exactly from"),
        (
            lambda f: f.assign(
                smokes=f.smokes.where(f.year != 2005, 1 * (cell_means(f, "income") > 0))
            ),
            "no finite estimate for the period 2005",
        ),
    ],
)
def test_data_that_determine_nothing_are_named(frame, change, message):
    with pytest.raises(EstimationError, match=message):
        table(change(frame))


def test_an_outcome_steeper_than_the_spread_allows_has_no_finite_estimate(frame):
    means = cell_means(frame, "income")
    spread = frame.assign(income=means + 2.2 * (frame["income"] - means))
    with pytest.raises(EstimationError, match=r"no finite estimate for the period 20.*\(q = 2\."):
        table(spread)


def test_separation_has_no_finite_estimate_even_uncorrected(frame):
    split = frame.assign(smokes=cell_means(frame, "income") > 0)
    with pytest.raises(EstimationError, match=r"period 2000: income in 2000.* separate"):
        CohortProbit(FORMULA, split, **KEYS).fit(corrected=False)


def test_cohort_means_are_not_records(frame):
    with pytest.raises(EstimationError, match="Every cell holds one record"):
        table(frame.drop_duplicates(["born", "year"]))


def test_a_term_of_pure_noise_warns_and_can_leave_no_covariance():
    frame = simulate(cohorts=60, sizes=(2, 100))
    frame["price"] = np.random.default_rng(0).normal(size=len(frame))
    with pytest.warns(GeoaggWarning, match=r"means of price \(\d+%\) is sampling noise"):
        model = CohortProbit(FORMULA, frame, **KEYS)
    with pytest.raises(EstimationError, match=r"no valid covariance for cohort 18\d\d"):
        model.fit()


def test_few_cohorts_warn_and_rule_out_the_optimal_weight(frame):
    with pytest.warns(GeoaggWarning, match="With 10 cohorts for 7 parameters"):
        model = CohortProbit(FORMULA, frame.query("born < 1810"), **KEYS)
    with pytest.raises(EstimationError, match=r"18 coefficients.*block_diagonal"):
        model.fit(method="minimum_distance", weighting="optimal", corrected=False)
    with pytest.raises(EstimationError, match="needs more independent cohorts"):
        model.fit(corrected=False).overidentification_test()


def test_an_unfinished_fit_says_so_each_time(frame):
    model = CohortProbit(FORMULA, frame, **KEYS)
    for _ in range(2):
        with pytest.warns(GeoaggWarning, match="2000, 2005, 2010 did not converge"):
            assert not model.fit(max_iterations=1).converged
