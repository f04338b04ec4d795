"""Short lessons. Each is a TOML file in this folder, from which both the page and its notebook are made."""

from explorer.lessons.lesson import Lesson, titles

__all__ = ["Lesson", "titles"]
