"""How far outputs can go when they are controlled in real time, for many periods at once.

Arrays have a column for each period. A *side* is a quantity with a sign, so that each has an upper
bound, and its *margin* is what it has left. A side that is beyond its bound has none: it is held.
"""
