"""Whether the model suits the data: data drawn again from the posterior, beside the observed."""
