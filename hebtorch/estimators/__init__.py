"""Ours, the peers and plug-ins behind one interface. Not public."""
