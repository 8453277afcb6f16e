"""Remake data/tasmanian.json. It needs Tasmanian, which takes minutes to compile."""

import json
from pathlib import Path

import numpy as np
import Tasmanian

lower, upper = np.array([-1.0, 0.0, 2.0, -3.0]), np.array([1.0, 0.5, 5.0, -1.0])
points = np.random.default_rng(0).uniform(lower, upper, (6, 4)).round(4)
answer = {"version": Tasmanian.__version__, "lower": lower, "upper": upper, "points": points}
for level in (3, 6):
    grid = Tasmanian.makeLocalPolynomialGrid(4, 2, level - 1, 1, "localp")
    grid.setDomainTransform(np.column_stack([lower, upper]))
    x = grid.getNeededPoints()
    grid.loadNeededValues(np.column_stack([np.sin(x.sum(axis=1)), abs(x.prod(axis=1) - 0.3)]))
    answer[f"level {level}"] = {
        "n_points": grid.getNumPoints(),
        "values": grid.evaluateBatch(points),
        "integral": grid.integrate(),
    }
text = json.dumps(answer, default=lambda array: array.tolist())
(Path(__file__).parent / "data" / "tasmanian.json").write_text(text + "\n")
