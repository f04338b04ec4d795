"""What a fit gives: snapshots, and the xarray tree that is made of one."""
