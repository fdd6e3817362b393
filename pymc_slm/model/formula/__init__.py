"""The language of formulas: from their text to regressors."""
