"""The items of Calvet, Czellar and Ronchetti (2013)."""
