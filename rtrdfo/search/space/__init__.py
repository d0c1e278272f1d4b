"""Where the search may go, and in which units. Nothing here changes once it is built, or sees a value.

Within `search` it imports only `protocol`.
"""
