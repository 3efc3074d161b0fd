"""The distributed plans, `subtrees` and `levels`, and the choice among plans."""
