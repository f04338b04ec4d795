"""Param classes that hold a study while it is edited. They import no Panel."""
