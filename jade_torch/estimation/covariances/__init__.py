"""One estimate from many snapshots, through their covariance."""
