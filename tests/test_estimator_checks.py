"""scikit-learn's own checks of the estimators."""

from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxmtfl.sklearn import MTFLAutoRegressor, MTFLClassifier, MTFLRegressor


@parametrize_with_checks([MTFLRegressor(), MTFLClassifier(), MTFLAutoRegressor(n_folds=3)])
def test_estimator(estimator, check):
    check(estimator)
