import json

import equinox as eqx
import pytest
from cases import CASES

import lvjax as lv
from lvjax.models.records import from_record, to_record

MODELS = {name: case[0] for name, case in CASES.items()} | {
    "driven": lv.DrivenGLV(r=[1, 2], A=[[-1, 0], [1, -2]], B=[[1], [-3]], u=[0.5]),
    "ordered": lv.Equations(
        {"y": "z*y", "x": "-a*x"}, {"z": 1, "a": 2}, constraints={"a": "positive"}
    ),
    "amounts": lv.Reactions(
        ["X -> (1 - p) Y, r", "Y <-> 0, 2, r*p"], {"p": 0.3, "r": 1}, constraints={"r": "real"}
    ),
}


class Theta(lv.Model):
    species = ("n",)
    r: float = lv.parameter("positive")
    power: int = eqx.field(static=True, default=1)

    def per_capita(self, t, x):
        return self.r * (1 - x**self.power)


def through_json(model):
    return json.loads(json.dumps(to_record(model), allow_nan=False))


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_rebuilt_from_its_record(name):
    model = MODELS[name]
    model = model.replace(species=[f"é {i}" for i in range(len(model.species))])
    record = through_json(model)
    custom = type(model) if record["family"] == "custom" else None
    assert (custom is None) == type(model).__module__.startswith("lvjax")
    assert eqx.tree_equal(from_record(record, custom), model)


def test_rebuilt_reactions_still_check_their_amounts():
    with pytest.raises(lv.InputError, match="1 - p"):
        from_record(through_json(MODELS["amounts"])).replace(p=2)


def test_a_subclass_must_be_given_and_must_match():
    model = Theta(r=2, power=3)
    record = through_json(model)
    assert eqx.tree_equal(from_record(record, Theta(r=1, power=3)), model)
    for given, message in [
        (None, r"load_fit\(path, model=Theta\)"),
        (Theta, "equations or static fields differ"),
        (lv.Classic, "cannot be built"),
        (lv.Logistic(r=1, k=1), "parameters and shapes"),
    ]:
        with pytest.raises(lv.InputError, match=message):
            from_record(record, given)


def test_a_subclass_of_a_family_is_not_mistaken_for_it():
    class Classic(lv.Classic):
        def per_capita(self, t, x):
            return 2 * super().per_capita(t, x)

    with pytest.raises(lv.InputError, match="code of your own that is not in the file"):
        from_record(through_json(Classic(a=1, b=1, c=1, d=1)))
