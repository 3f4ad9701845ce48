"""From binned rows to a curve and its covariance."""
