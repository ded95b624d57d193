"""The forecast of an analysis: an average over many Gaussian models of the cleaned series."""
