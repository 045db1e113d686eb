"""The studies that a config can ask for. A new one is a module here and a line below."""

from lvjax.cli.schema import Study
from lvjax.cli.studies.analyze import AnalyzeStudy
from lvjax.cli.studies.bifurcate import BifurcateStudy
from lvjax.cli.studies.fit import FitStudy
from lvjax.cli.studies.hysteresis import HysteresisStudy
from lvjax.cli.studies.simulate import SimulateStudy
from lvjax.cli.studies.sweep import SweepStudy

STUDIES: dict[str, type[Study]] = {
    "simulate": SimulateStudy,
    "analyze": AnalyzeStudy,
    "bifurcate": BifurcateStudy,
    "hysteresis": HysteresisStudy,
    "fit": FitStudy,
    "sweep": SweepStudy,
}
