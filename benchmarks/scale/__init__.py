"""The daemon with far more files, blocks and nodes than real data would fit here."""
