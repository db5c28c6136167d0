"""method="newton": a proximal Newton method, whose gradients and Hessians are summed along a
spanning tree.
"""
