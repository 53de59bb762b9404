"""The steps that estimators are made of, one to a file."""
