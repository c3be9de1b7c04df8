"""The tolerance policy. Every threshold in polymarch is here, and each is relative; docs/exactness.md explains them."""

ROUNDING = 2.0**-48
"""A sum counts as zero when it is below this share of the sizes of its terms: 16 units in the last place."""

DOUBT = 2.0**-26
"""A value below this share of a rough estimate of its terms is looked at again, with the sharp bound."""

DRIFT = 2.0**-42
"""How far a vertex is assumed to move for each unit of ill-conditioning of the cut that made it."""

CANCELLATION = 2.0**-8
"""A vertex that is this much shorter than the two it was mixed from is solved afresh from its hyperplanes."""

FLOOR = 2.0**-34
"""No coordinate of a vertex is taken to be smaller than this when its rounding error is bounded."""

SET = 2.0**-42
"""In operations on sets, a vertex within this share of the coordinates' size of a row lies on it."""

NOISE = 2.0**-49
"""An entry below this share of its row's largest is what cos and sin leave of a zero, unless it bounds the set."""

CRACK = 2.0**-40
"""In a union of polygons, a gap below this share of the coordinates' size is closed."""

POINT = 2.0**-36
"""A point within this share of the coordinates' size of a polyhedron, or of another point, lies on it.

However sharp the angles, no vertex that is farther from a row is taken to lie on it."""

SHRINK = 2.0**-26
"""By what share of the coordinates' size a control invariant set is aimed inside its own border."""

MARGIN = 2.0**-30
"""What a determinant, an eigenvalue or a contraction factor must clear its limit by before it proves anything.

No strip of undecided states gets thinner."""

THIN = 2.0**-20
"""A polyhedron with a corner or a side this sharp keeps its redundant rows, as they hold its tips in place."""

SOLVER = 1e-9
"""The feasibility and optimality tolerance that HiGHS is given, on problems scaled to unit size."""

VOLUME = 1e-9
"""By what share the regions' volumes may miss the domain's."""

WIDE = 2.0**10
"""A domain this many times wider than the network's own scale is treated in the network's scale."""

STRETCH = 2.0**20
"""A proof that follows sets forward gives up once they are stretched this much, as dropped slivers could matter."""
