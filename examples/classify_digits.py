"""Classify scikit-learn's 8×8 digits from their cores, with ranks chosen by cross-validation."""

from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from tuckeralt.sklearn import MultilinearPCA

digits = load_digits()
train, test, known, truth = train_test_split(digits.images, digits.target, random_state=0)
ranks = {"multilinearpca__rank": [(3, 3), (5, 4), (6, 5)]}
search = GridSearchCV(make_pipeline(MultilinearPCA(), SVC()), ranks).fit(train, known)
print(f"rank {search.best_estimator_[0].rank_}: accuracy {search.score(test, truth):.3f}")
