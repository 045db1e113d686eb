"""Names such as prey and predator decide which column is which species."""

import io

import numpy as np
import pytest

import lvjax as lv
from lvjax.inference.problem.data import align, assignments, describe

CLASSIC = lv.Classic(a=1, b=1, c=1, d=1)
CHAIN = lv.FoodChain(r=1, k=1, a=[1, 1], d=[1, 1])


def table(*columns, **options):
    return lv.Series([0, 1], np.ones((2, len(columns))), columns, **options)


def read(header, **options):
    row = ",2" * header.count(",")
    return lv.read_series(io.StringIO(f"{header}\n0{row}\n1{row}\n"), **options)


def orders(model, *columns, ordered=False, species=None):
    return assignments(model, [table(*columns, ordered=ordered)], species)


def text_model(*names):
    return lv.Equations({name: f"-r*{name}" for name in names}, {"r": 1.0})


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize(
    ("prey", "predator"),
    [
        ("Prey", "Predator"),
        ("PREY", "predators"),
        ("Prey density (ind/ml)", "Predator density (ind/ml)"),
        ("n_prey", "pred"),
        ("Nprey", "Npred"),
        ("preyCount", "predCount"),
        ("prey1", "predator.2"),
        ("No. of prey", "predator no"),
        ("prey per ml", "lynx"),
        ("hare", "predator"),
        ("hare (prey)", "lynx"),
        ("resource", "consumer"),
        ("algae", "consumers"),
        ("food", "Daphnia"),
        ("hosts", "parasitoids"),
        ("plants", "herbivores"),
        ("herbivores", "carnivores"),
        ("grazer", "predator"),
        ("predator", "top predator"),
        ("Beute", "Räuber"),
        ("prey", "predator_prey_ratio"),
    ],
)
def test_names_beat_the_order_of_columns(prey, predator, ordered):
    for columns in (prey, predator), (predator, prey):
        assert orders(CLASSIC, *columns, ordered=ordered) == [(prey, predator)]


@pytest.mark.parametrize(
    "columns",
    [
        ("lynx", "hare"),
        ("predator_prey_ratio", "hare"),
        ("predator ratio", "hare"),
        ("predator (per prey)", "hare"),
        ("lynx", "rotifers (per prey)"),
        ("predator-free", "hare"),
        ("no predator", "hare"),
        ("lynx", "prey eaten"),
        ("lynx", "osprey"),
        ("predicted", "hare"),
        ("predation", "hare"),
        ("herbivore", "wolf"),
        ("plant", "nitrogen"),
        ("prey B", "prey A"),
        ("predator", "parasitoid"),
    ],
    ids=" & ".join,
)
def test_doubtful_names_decide_nothing(columns):
    assert orders(CLASSIC, *columns) == [columns, columns[::-1]]
    assert orders(CLASSIC, *columns, ordered=True) == [columns]
    assert "names" not in describe(CLASSIC, columns)


@pytest.mark.parametrize(
    "levels",
    [
        ("resource", "consumer", "predator"),
        ("plants", "herbivores", "carnivores"),
        ("food", "prey", "predator"),
        ("prey", "predator", "top predator"),
        ("prey", "mesopredator", "apex_predator"),
        ("host", "parasitoid", "hyperparasitoid"),
        ("algae", "consumer", "predator"),
    ],
    ids=" < ".join,
)
def test_the_levels_of_a_chain(levels):
    low, middle, top = levels
    assert orders(CHAIN, top, low, middle, ordered=True) == [levels]


def test_names_that_settle_part_of_a_chain_leave_the_rest_to_the_order_or_the_search():
    both = [("a", "b", "top predator"), ("b", "a", "top predator")]
    assert sorted(orders(CHAIN, "top predator", "a", "b")) == both
    assert orders(CHAIN, "b", "a", "top predator", ordered=True) == both[1:]


def test_scenarios_and_models_whose_species_have_such_names():
    columns, right = ("Predators", "Prey density"), [("Prey density", "Predators")]
    diluted = lv.Scenario(CLASSIC, interventions=[lv.Dilution(times=[1], factor=2)])
    community = lv.GLV(r=[1, -1], A=-np.eye(2), species=("prey", "predator"))
    for model in diluted, community, text_model("prey", "predator"), text_model("host", "pred"):
        assert orders(model, *columns, ordered=True) == right
    assert orders(text_model("predator", "prey"), *columns[::-1], ordered=True) == [columns]
    assert orders(text_model("z", "predator", "prey"), *columns) == [(None, *columns)]


def test_models_without_roles_keep_the_order():
    columns = "predator", "prey"
    assert orders(lv.GLV(r=[1, -1], A=-np.eye(2)), *columns) == [columns]
    assert orders(text_model("u", "v"), *columns) == [columns, columns[::-1]]


def test_names_tell_what_is_unobserved_or_spare():
    assert orders(CLASSIC, "predators") == [(None, "predators")]
    assert orders(CLASSIC, "predator", "predator_prey_ratio", "prey") == [("prey", "predator")]
    for model, *columns in [
        (CLASSIC, "grazer"),
        (CLASSIC, "prey", "lynx", "rain"),
        (CLASSIC, "food", "prey", "predator"),
        (text_model("prey"), "predator", "rain"),
    ]:
        with pytest.raises(lv.InputError, match="--species"):
            orders(model, *columns)


def test_species_beats_names_whether_given_to_fit_or_to_the_reader():
    against = "predator", "prey"
    assert orders(CLASSIC, "prey", "predator", species=against) == [against]
    listed = read("t,prey,predator", species=against).replace(weights=2.0)
    assert assignments(CLASSIC, [listed], None) == [against]
    assert describe(CLASSIC, against).endswith("though the names suggest otherwise")


def test_a_role_in_brackets_counts_though_the_reader_takes_it_off():
    assert assignments(CLASSIC, [read("t,lynx (predator),hare")], None) == [("hare", "lynx")]


def test_units_follow_their_columns():
    data = table("a", "b", units={"a": "kg", "b": "g"}, origin="2020-01-01")
    (aligned,) = align([data], ("b", None, "a"), ("a", "b", "c"))
    assert (aligned.units, aligned.origin) == ({"a": "g", "c": "kg"}, data.origin)


def test_a_fit_says_what_the_names_decided():
    record = lv.hare_lynx()
    fit = lv.fit(lv.Classic, lv.Series(record.ts, record.xs[:, ::-1], ["Predator", "Prey"]))
    # SciPy's least squares on logs.
    assert fit.rss == pytest.approx(2.01866116)
    assert "Prey is the prey (x), Predator is the predator (y), as the names say" in str(fit)
