"""Crowding and mating as reactions: logistic growth, a blow-up, and an Allee threshold."""

import numpy as np
from record import BLUE, EXACT, GREY, RED, Record, main

import lvjax as lv


def run(record: Record) -> None:
    s = record.settings
    r, k, c = s["r"], s["k"], s["c"]
    # One scheme serves all three cases, as a reaction at rate zero is absent.
    scheme = lv.Reactions(s["reactions"], dict.fromkeys(s["reactions"].values(), 0.0))
    cases = {
        "Crowding": (scheme.replace(birth=r, fight=k), lv.Logistic(r=r, k=r / k)),
        "Mating": (scheme.replace(death=r, mate=k), lv.Allee(r=r, k=k)),
        "Mating and crowding": (scheme.replace(death=r, mate=k, crowd=c), lv.Allee(r=r, k=k, c=c)),
    }
    ts, starts = np.linspace(0, s["t_end"], 2001), np.array(s["starts"])
    panels, runs = record.axes(1, 3, sharey=True), {}
    for ax, (title, (reactions, family)) in zip(panels, cases.items(), strict=True):
        rates = [[model.vector_field(0.0, [x]) for x in starts] for model in (reactions, family)]
        record.close(f"{title}: the reactions give the family", *rates, EXACT, atol=1e-12)
        model = family if s["simulate"] == "families" else reactions
        runs[title] = [lv.simulate(model, x0, ts, throw=False) for x0 in starts]
        for sol in runs[title]:
            ax.plot(ts, sol.xs, color=BLUE if sol.ok else RED)
        ax.set(title=title, xlabel="time", xlim=(0, 6), ylim=(0, 5))
    panels[0].set_ylabel("abundance")

    exact = r / (k + (r / starts[:, None] - k) * np.exp(-r * ts))
    errors = np.abs(np.array([sol.xs[:, 0] for sol in runs["Crowding"]]) / exact - 1)
    record.close("error of the logistic curves", errors.max(), 0, EXACT, atol=1e-6)

    above = starts > r / k
    statuses = [str(sol.status) for sol in runs["Mating"]]
    record.equal("which starts blow up", statuses, [*np.where(above, "blow-up", "ok")], EXACT)
    stops = np.array([sol.t_stop for sol in runs["Mating"]])[above]
    exact = np.log(k * starts[above] / (k * starts[above] - r)) / r
    record.close("times of blow-up", stops, exact, EXACT, rtol=1e-6)

    threshold, capacity = np.sort(np.roots([-c, k, -r]))
    ends = [sol.xs[-1, 0] for sol in runs["Mating and crowding"]]
    record.close("limits", ends, np.where(starts > threshold, capacity, 0), EXACT, atol=1e-6)
    record.found |= {"times of blow-up": stops, "limits with an Allee effect": ends}
    for ax, level in zip(panels[1:], [r / k, threshold], strict=True):
        ax.axhline(level, color=GREY, linestyle="--", linewidth=1)
        ax.text(6, level + 0.06, "threshold", color=GREY, ha="right")
    panels[1].text(2.2, 4.5, "blow-up", color=RED)


if __name__ == "__main__":
    main(__file__)
