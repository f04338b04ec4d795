"""What `nuts` and `slice` share: coordinates in which the path is nearly white noise, and a record of draws."""
