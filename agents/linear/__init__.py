"""The linear machinery that LSTD and LSTD-Q share: folds, features, metrics and equations."""
