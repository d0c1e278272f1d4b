"""Where the search may go, and in which units. Nothing here sees a value, and a region never changes.

Within `search` it imports only `protocol`.
"""
