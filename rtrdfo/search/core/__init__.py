"""What the parts of the loop share: the outputs' layout, the gate to an evaluation, the centre and the radius.

Within `search` it imports only `protocol` and `space`.
"""
