"""SOFMattress as its paper tests it: trained on the designers' sentences, and tested on all the users' queries."""

from pathlib import Path

import numpy as np
from sklearn.metrics import roc_auc_score

import tailmargin as tm
from measurements.problems.sources import OUT_OF_SCOPE, read_csv

_LOSSES = np.arange(1, 10) / 100  # as many thresholds as the paper tries


def print_chatbot(folder: Path) -> None:
    table = read_csv(folder / "text/hint3-sofmattress.csv.gz")
    train, test = (table[table["split"] == split] for split in ("train", "test"))
    queries = test["text"].tolist()
    in_scope = (test["label"] != OUT_OF_SCOPE).to_numpy()
    for priors in (None, "training"):
        model = tm.TailMarginClassifier(encoder="auto", priors=priors).fit(train["text"].tolist(), train["label"])
        is_right = model.predict(queries) == test["label"].to_numpy()
        novelty = model.novelty(queries)
        on_all = {lost: np.where(novelty > 1 - lost, ~in_scope, is_right).mean() for lost in _LOSSES}
        print(f"\nSOFMattress with priors={priors}:")
        print(f"Accuracy is {is_right[in_scope].mean():.3f} on the queries that fit a class.")
        print(f"On all it is {on_all[0.05]:.3f} by default, and {max(on_all.values()):.3f} at the best threshold.")
        print(f"The area under the ROC curve is {roc_auc_score(~in_scope, novelty):.3f}.")
        print(f"{np.mean(novelty[in_scope] > 0.95):.0%} of the queries that fit a class count as novel.")
        print(f"{np.mean(~in_scope):.0%} fit none. {model.check(queries)}")
