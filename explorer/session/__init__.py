"""One visitor's study, the edits to it, and its runs. Nothing here imports Panel."""
