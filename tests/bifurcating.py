"""Systems whose bifurcations are known from AUTO-07p, confirmed by mpmath and by shooting."""

import lvjax as lv

RM = lv.RosenzweigMacArthur(r=1, k=1, a=1, h=0.3, d=0.5)
SIGMOID = lv.SigmoidPredation(r=1, k=1, a=1, h=0.1, d=0.8)
GRAZING = lv.Grazing(r=1, k=1, g=0.2, h=0.1)
SWITCH = lv.Switch(a=0.05, b=0.5)
HARVESTED = lv.Equations(
    {"x": "3*x*(1 - x) - x*y - p*(1 - exp(-5*x))", "y": "y*(3*x - 1)"}, {"p": 0.5}
)
GROUP_DEFENCE = lv.Equations(
    {"x": "x*(1 - x/k) - x*y/(1 + x^2)", "y": "x*y/(1 + x^2) - d*y"}, {"d": 0.3, "k": 2}
)
THREE_LEVELS = lv.Equations(
    {
        "x": "x*(1 - x) - 5*x*y/(1 + b*x)",
        "y": "5*x*y/(1 + b*x) - 0.1*y*z/(1 + 2*y) - 0.4*y",
        "z": "0.1*y*z/(1 + 2*y) - 0.01*z",
    },
    {"b": 2},
)
