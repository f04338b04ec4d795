"""What `kalman` and `ep` share: a Gaussian model of the path, whose non-Gaussian terms are stood in for by sites."""
