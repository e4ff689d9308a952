"""Kill, freeze, cut off and corrupt a real cluster while it is in use, and check that nothing is lost."""
