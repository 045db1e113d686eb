"""The built-in families, by the names that the command line, configs and saved results use."""

import re

from lvjax.errors import unknown_name
from lvjax.models.families.communities import GLV, Competition, FoodChain, MayLeonard
from lvjax.models.families.predation import (
    Classic,
    PredatorPrey,
    RosenzweigMacArthur,
    SigmoidPredation,
)
from lvjax.models.families.single_species import Allee, Grazing, Logistic, Switch
from lvjax.models.families.stages import StageStructured
from lvjax.models.model import Model

FAMILIES: dict[str, type[Model]] = {
    "logistic": Logistic,
    "allee": Allee,
    "classic": Classic,
    "predator-prey": PredatorPrey,
    "competition": Competition,
    "glv": GLV,
    "may-leonard": MayLeonard,
    "food-chain": FoodChain,
    "rosenzweig-macarthur": RosenzweigMacArthur,
    "sigmoid-predation": SigmoidPredation,
    "grazing": Grazing,
    "switch": Switch,
    "stage-structured": StageStructured,
}


def find_family(name: str) -> type[Model]:
    """The family called `name`, whatever its letter case, hyphens or underscores."""
    wanted = re.sub(r"[-_ ]", "", name).casefold()
    for key, family in FAMILIES.items():
        if key.replace("-", "") == wanted:
            return family
    raise unknown_name("model", name, FAMILIES)
