"""L. E. Calvet, V. Czellar and E. Ronchetti. Robust filtering. Preprint of 11 June 2013,
doi:10.2139/ssrn.2123477. We have not seen the refereed version (Journal of the American Statistical
Association 110(512), 1591-1606, 2015, doi:10.1080/01621459.2014.983520), which may differ.
"""
