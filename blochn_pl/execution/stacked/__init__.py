"""The route that runs a whole batch on Lightning, as one state with extra wires for the rows.

A tape is lowered to elementary gates (``lowering``), which are sorted into stages (``schedule``).
Lightning applies the gates that all rows share (``segment``). What differs from row to row it
cannot broadcast, so torch applies that between the segments (``host``).
"""
