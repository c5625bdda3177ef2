"""The nodes of a cubic lattice: their order, who holds each, and the sums over them that the models need."""
