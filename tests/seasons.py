"""The periodic systems of Idema (2005), chapter 6, with coefficients and as text."""

import numpy as np

import lvjax as lv


def wave(mean, sin=None, cos=None):
    return lv.Fourier(mean=mean, sin=sin, cos=cos, period=2 * np.pi)


def rivals(a12, a21, r=1):
    """System (6.3), with its competition and its mean growth rate open."""
    return lv.GLV(r=[wave(r, sin=0.5), wave(r, cos=0.5)], A=[[-1, -a12], [-a21, -1]])


SYSTEMS = {
    "6.3": rivals(1 / 8, 1 / 8),
    "6.7": lv.GLV(
        r=[wave(5, cos=4), wave(4, sin=3), wave(3, cos=[0, 2])],
        A=[
            [wave(-3, cos=-1), -1, -1],
            [-1, wave(-3, sin=-1), -1],
            [-1, -1 / 5, lv.Fourier(mean=-4, cos=-1, period=np.pi)],
        ],
    ),
    "6.20": lv.GLV(
        r=[wave(5, sin=1), wave(-0.02, sin=-0.01)],
        A=[[wave(-13, cos=-1), wave(-5, cos=-1)], [wave(0.75, sin=0.25), wave(-3, sin=1)]],
    ),
}

TEXTS = {
    "6.3": lv.Equations({"x": "x*(1 + sin(t)/2 - x - y/8)", "y": "y*(1 + cos(t)/2 - x/8 - y)"}),
    "6.7": lv.Equations(
        {
            "x": "x*(5 + 4*cos(t) - (3 + cos(t))*x - y - z)",
            "y": "y*(4 + 3*sin(t) - x - (3 + sin(t))*y - z)",
            "z": "z*(3 + 2*cos(2*t) - x - y/5 - (4 + cos(2*t))*z)",
        }
    ),
    "6.20": lv.Equations(
        {
            "x": "x*(5 + sin(t)) - (13 + cos(t))*x^2 - (5 + cos(t))*x*y",
            "y": "y*(-(2 + sin(t))/100 + (3 + sin(t))/4*x - (3 - sin(t))*y)",
        }
    ),
}
