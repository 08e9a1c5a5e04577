"""Where on the domain's boundary a tape has a load or a support."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from pyadjoint import Block

from ..algebra.parallel import Mask
from .internals.forms import expressions_of

#: The integrals over the ends of an extruded mesh.
ENDS = {"exterior_facet_top": "top", "exterior_facet_bottom": "bottom"}


def acted_on(blocks: list[Block], space: Any) -> Mask:
    """This rank's nodes that have a Dirichlet condition, or an integral over their facets."""
    places = []
    for block in blocks:
        places += [bc.sub_domain for bc in getattr(block, "bcs", ()) if hasattr(bc, "sub_domain")]
        forms = [form for form in expressions_of(block) if isinstance(form, ufl.Form)]
        facets = [i for form in forms for i in form.integrals() if "exterior" in i.integral_type()]
        places += [ENDS.get(i.integral_type(), i.subdomain_id()) for i in facets]
    each = {one for place in places for one in np.ravel(np.array(place, object)).tolist()}
    if "everywhere" in each:
        each.add("on_boundary")
    known = ["on_boundary", *ENDS.values(), *space.mesh().exterior_facets.unique_markers]
    nodes = [space.boundary_nodes(place) for place in known if place in each]
    return np.isin(np.arange(space.dof_dset.size), np.concatenate([[], *nodes]))
