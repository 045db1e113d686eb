"""Models of Idema (2005), chapter 7, and small ones with known solutions."""

import numpy as np

import lvjax as lv


def seasonal(mean, **amplitudes):
    return lv.Fourier(mean=mean, period=2 * np.pi, **amplitudes)


def rivals_with_juveniles(tau=np.pi / 4, mortality=1.0):
    """System (7.4), with the first species' delay and juvenile mortality open."""
    return lv.StageStructured(
        birth=[seasonal(4, sin=1), seasonal(2, cos=1)],
        mortality=[mortality, 1],
        tau=[tau, np.pi / 4],
        a=[[seasonal(2 / 9, sin=1 / 9), 0.2], [0.5, seasonal(1.5, cos=0.5)]],
    )


def hutchinson(r=1.8, k=2.0, tau=1.0):
    return lv.Equations({"x": "r*x*(1 - x(t - tau)/k)"}, {"r": r, "k": k, "tau": tau})


def exponential(r):
    return lv.GLV(r=r, A=np.zeros((len(r), len(r))))
