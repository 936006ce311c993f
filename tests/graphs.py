"""Small graphs that several tests share."""

import networkx as nx

EDGES = [(0, 1), (0, 2), (0, 3), (0, 4), (0, 5), (1, 2), (2, 3), (5, 6)]
IRREGULAR = nx.Graph(EDGES)
IRREGULAR.add_node(7)
DIRECTED = nx.DiGraph([*EDGES, (1, 0), (3, 1), (6, 0), (6, 4), (7, 6)])
