"""The pool of threads that all visitors share, and the workers that take turns in it."""
