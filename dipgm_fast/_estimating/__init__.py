"""How the scikit-learn estimators pose their problems and choose their penalties."""
