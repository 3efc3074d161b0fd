"""The tree, the filter, the families and the sites: arrays in, arrays out."""
