"""``kinematics``: the speeds and the ejection dates of a jet's features."""
