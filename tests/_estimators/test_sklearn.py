import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from catalogue import FACTOR_MODELS, MODELS, groups, name_of, small_search
from msdbfa import MSDBFA, AutoCluster, MixtureClassifier

ESTIMATORS = [cls() for cls in MODELS] + [
    small_search(1, random_state=0),
    AutoCluster(max_clusters=2),
    MixtureClassifier(),
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=name_of)
def test_check_estimator(estimator):
    results = estimator_checks.check_estimator(estimator, on_fail=None, on_skip=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert len(results) > 30 and not failed


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=name_of)
def test_feature_names_are_checked(estimator):
    estimator_checks.check_dataframe_column_names_consistency(name_of(estimator), estimator)


@pytest.mark.parametrize(
    "estimator", [cls(2, 1) for cls in FACTOR_MODELS] + [small_search()], ids=name_of
)
def test_set_output(estimator):
    frame = pd.DataFrame(groups()[0], columns=list("abcd"), index=np.arange(240) + 5)
    scores = estimator.set_output(transform="pandas").fit_transform(frame)
    assert list(scores.columns) == list(estimator.get_feature_names_out())
    assert scores.shape == (240, 1) and scores.index.equals(frame.index)


def test_a_pipeline_in_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), MSDBFA(random_state=0))
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline, {"msdbfa__n_components": [1, 2]}, cv=folds).fit(groups()[0])
    assert search.best_params_ == {"msdbfa__n_components": 2}
