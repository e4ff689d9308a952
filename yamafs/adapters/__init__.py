"""The client, in the shapes that other tools expect. Each needs an extra."""
