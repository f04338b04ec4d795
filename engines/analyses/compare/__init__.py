"""Several fits side by side: methods on one model, and models on one set of data."""
