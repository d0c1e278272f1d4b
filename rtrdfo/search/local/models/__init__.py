"""The models, each of which builds surrogates in its own way, and the rules that select one.

A model gives advice on the radius and evidence that a descent is over, and decides neither.
"""
