"""L. E. Calvet, V. Czellar and E. Ronchetti. Robust filtering. Version of 11 June 2013,
doi:10.2139/ssrn.2123477.
"""
