"""The page: Panel components over a study, its background runner and its plots."""
