"""Whether a method's intervals hold the truth as often as they claim, over data simulated from the model."""
