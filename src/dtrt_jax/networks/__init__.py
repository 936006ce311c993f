"""Graphs: how they are read or made, and what a call says of their nodes.

`sources` turns the parameter `network` into `Network`s. Every graph first becomes a `Listing` of
labels and edges, by way of `objects` (Python objects), `files` or `families`. `files` unpacks a
file (`archives`), tells its format, and reads it or hands it to `pajek` or `edge_list`.

`node_table`, `by_node` and `placement` then add isolated nodes, factions and values to the graph,
and say who starts high.
"""
