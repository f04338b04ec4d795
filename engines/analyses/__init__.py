"""All that follows a fit."""
