"""Write diary.csv and sensors.csv, the simulated tables of the worked examples."""

from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent


def diary(rng: np.random.Generator, n_persons: int = 30, n_days: int = 50) -> pd.DataFrame:
    """Sleep and exercise lift the next day's mood. Stress disturbs only the patients' sleep."""
    persons = []
    for person in range(1, n_persons + 1):
        patient = person > n_persons / 2
        x = rng.standard_normal((n_days, 4))
        for day in range(1, n_days):
            stress, sleep, exercise, mood = x[day - 1]
            x[day] += [
                0.4 * stress,
                0.2 * sleep - 0.45 * patient * stress,
                0.2 * exercise,
                0.3 * mood + 0.35 * sleep + 0.25 * exercise,
            ]
        x += [5, 7, 4, 6] + 0.7 * rng.standard_normal(4)  # each person's usual levels
        table = pd.DataFrame(x.round(1), columns=["stress", "sleep", "exercise", "mood"])
        labels = {"person": person, "group": "patient" if patient else "control"}
        table = pd.DataFrame(labels | {"day": range(1, n_days + 1)}).join(table)
        persons.append(table[rng.random(n_days) > 0.05])  # the other days were missed
    return pd.concat(persons)


def sensors(rng: np.random.Generator, n_hours: int = 21 * 24) -> pd.DataFrame:
    """A machine's cooling loop, whose pump loses pressure for four hours on the 18th day."""
    x = rng.standard_normal((n_hours, 5))
    x[17 * 24 + 9 : 17 * 24 + 13, 1] -= 5
    for hour in range(2, n_hours):
        load, pressure, flow, temperature, vibration = x[hour - 1]
        x[hour] += [
            0.6 * load,
            0.6 * pressure,
            0.3 * flow + 0.8 * pressure,
            0.5 * temperature + 0.6 * load - 0.6 * x[hour - 2, 2],
            0.3 * vibration + 0.6 * load,
        ]
    times = pd.date_range("2025-03-01", periods=n_hours, freq="h", name="time")
    x[:, 0] -= 3 * np.cos(2 * np.pi * times.hour / 24)  # the load peaks at noon
    names = ["load", "pressure", "flow", "temperature", "vibration"]
    table = pd.DataFrame([60, 4, 120, 70, 3] + [4, 0.1, 3, 1, 0.2] * x, times, names).round(2)
    table.loc["2025-03-09 14:00", "vibration"] = 9.99  # a bad reading
    return table


if __name__ == "__main__":
    diary(np.random.default_rng(0)).to_csv(HERE / "diary.csv", index=False)
    sensors(np.random.default_rng(0)).to_csv(HERE / "sensors.csv")
