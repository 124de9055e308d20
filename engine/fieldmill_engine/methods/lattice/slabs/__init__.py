"""The weights, certificate and values of real fields whose lattice is larger than memory.

Every transform is two passes through a scratch array. A mode and its Hermitian partner lie in one
column, so a block of columns draws its noise by itself. It also holds the weights of every pair of
fields, and factors them by itself.
"""
