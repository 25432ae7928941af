"""The local method: schemes, quadrature, bases, projections and forms, on plain arrays.

Numbers such as (2.16) refer to the equations in S. Gómez, L. Mascotto, A. Moiola and I. Perugia,
*Space-time virtual elements for the heat equation*, arXiv:2212.05343.
"""
