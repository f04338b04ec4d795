"""Users' formulas: parsing, algebra, evaluation and typesetting."""
