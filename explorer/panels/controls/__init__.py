"""The column of controls, generated from the settings of the study."""
