"""The tree searches of Galesloot et al. (2024), whose equations and algorithms the code names.

Start with the algorithms:
    history_tree   Algorithm 5, for POMCP and its factored forms
    belief_tree    Algorithms 6 and 2, for Sparse-PFT and its factored forms
    pomcpow        POMCPOW, which is not in the paper
    selection      an action in the tree: Equation 4 over the bounds
    bounds         Equation 2, the upper confidence bound
    backup         the rollout, and the update of the counts and values
    root_values    the action played: Equation 4 over the values
    policy         Algorithm 3's Search: a tree, its statistics and a filter as a policy
The other modules store the trees, which compiled code needs as flat arrays.
"""
