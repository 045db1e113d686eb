import numpy as np
import pandas as pd
import pytest

import lvjax as lv


@pytest.mark.parametrize(
    ("stem", "species"),
    [
        ("hare_lynx_as_published", 2),
        ("hare_lynx_1845_1935", 2),
        ("gause_competition_science", 2),
        ("gause_competition_book_f22", 2),
        ("gause_didinium_f32", 2),
        ("isle_royale", 4),
        ("stein2013", 11),
        ("blasius2020_C1", 6),
    ],
)
def test_the_numbers_are_those_that_pandas_reads(reference_data, stem, species):
    path = reference_data / f"{stem}.csv"
    expected = pd.read_csv(path, comment="#", skipinitialspace=True)
    expected = expected.drop(columns="series", errors="ignore").to_numpy()[:, : species + 1]
    data = lv.read_series(path)
    parts = [data] if isinstance(data, lv.Series) else data
    found = np.vstack([np.column_stack([series.ts, series.xs]) for series in parts])
    np.testing.assert_array_equal(found, expected)


def test_steins_two_layouts_agree(reference_data):
    rows = lv.read_series(reference_data / "stein2013.csv", inputs=["clindamycin"])
    columns = lv.read_series(
        reference_data / "stein2013_samples_in_columns.csv", inputs=["clindamycin signal"]
    )
    assert rows.names == columns.names == tuple("123456789")
    assert sorted(rows.species) == sorted(columns.species)
    assert "Left out population: constant within each series" in str(rows)
    for one, other in zip(rows, columns, strict=True):
        np.testing.assert_array_equal(one.ts, other.ts)
        np.testing.assert_array_equal(*one.inputs.values(), *other.inputs.values())
        for name in one.species:
            # The second file rounds its small values to three digits.
            np.testing.assert_allclose(one[name], other[name], rtol=5e-3)


@pytest.mark.parametrize("stem", ["stein2013_parameters", "hare_lynx_posteriordb_summary"])
def test_tables_of_results_are_not_time_series(reference_data, stem):
    with pytest.raises(lv.InputError, match="No column is evidently the time"):
        lv.read_series(reference_data / f"{stem}.csv")
