"""What it costs that a model keeps no examples, measured on one problem."""

import time

import tailmargin as tm
from measurements.metrics import estimate_of
from measurements.new_data.rows import novelty_area, ordinary_rows_lost
from measurements.problems.draws import Problem


def cost_of_keeping_none(problem: Problem, fewer: Problem | None) -> dict[str, float]:
    """Return the figures of the default model and of one that keeps its examples. `fewer` lacks some classes."""
    figures = {}
    for name, keep_examples in (("kept", True), ("default", False)):
        model = tm.TailMarginClassifier(keep_examples=keep_examples)
        start = time.process_time()
        model.fit(problem.X, problem.y)
        figures[f"seconds, {name}"] = time.process_time() - start
        errors = problem.errors(model.predict(problem.X_test))
        figures[f"balanced, {name}"] = errors.mean()
        figures[f"expected, {name}"] = estimate_of(model).balanced_error
        figures[f"worst, {name}"] = errors.max()
        figures[f"lost, {name}"] = ordinary_rows_lost(model, problem)["lost, equal shares"]
        if fewer is not None:
            figures[f"area, {name}"] = novelty_area(model.fit(fewer.X, fewer.y).novelty(fewer.X_test), fewer)
    figures["time ratio"] = figures["seconds, default"] / figures["seconds, kept"]
    return dict(sorted(figures.items(), key=lambda item: item[0].partition(",")[0]))
