"""The hot loops, compiled by numba for CPU tensors. Each has a twin in torch, and a test holds them equal.

Arrays are those of one frame unless a kernel's first two arguments select frames. Nothing checks their
bounds, so callers make sure of the shapes.

=================  =============================================================
``compiler``       The decorators, and the cache of machine code
``instructions``   A tile of a matrix product, and ``exp(j·)``, as vector code
``dense``          Products, Cholesky factors and their inverses
``wiener``         The tridiagonal phase
``linearisation``  One Gauss-Newton step, with the phase eliminated
``posterior``      The gains' posterior on a delay-Doppler grid
``paths``          The signals of sharp paths, and their fit
``candidates``     The best path that a fit lacks
``search``         The search over sets of paths
``path_channel``   With ``spread_channel``: a receiver's channel in one round
``banded``         The receiver's banded covariance
``symbols``        Beliefs on the constellation, and the tree search
``settings``       The constants that callers hand over; it does not load numba
=================  =============================================================
"""
