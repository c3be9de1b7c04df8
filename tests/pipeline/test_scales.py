"""Noise, tiny rows, tiny biases, and sets that are small in wide domains."""

import numpy as np
import pytest

import polymarch as pm
from tests.support.networks import conewise, cube, linear, polygon

box = pm.Polyhedron.box
HALVE = conewise(np.eye(2) / 2, -np.eye(2) / 2)


@pytest.mark.parametrize("sides", [3, 4, 8, 12])
@pytest.mark.parametrize("factor", [1, 1e-15, 1e-200, 1e200])
def test_a_polygon_from_angles_has_its_area_whatever_its_rows_are_scaled_by(sides, factor):
    shape, area = pm.Polyhedron(factor * polygon(sides).A, factor * polygon(sides).b), sides * np.tan(np.pi / sides)
    atlas = pm.enumerate_regions(HALVE, shape)
    assert pm.PolyhedralSet([shape]).volume == pytest.approx(area)
    assert pm.forward_reach(atlas).volume == pytest.approx(area / 4)
    assert pm.backward_reach(atlas, box([0.4, -0.1], [0.45, 0.1])).volume == pytest.approx(0.04)
    assert pm.region_of_attraction(atlas, steps=2).volume == pytest.approx(area)


def test_noise_neither_closes_a_strip_nor_tilts_a_segment():
    normals = polygon(4).A
    strip, segment = (
        pm.PolyhedralSet([pm.Polyhedron(*rows)]) for rows in ((normals[1::2], [1, 1]), (normals, [0, 1, 0, 1]))
    )
    assert (strip.lower.tolist(), strip.upper.tolist()) == ([-np.inf, -1], [np.inf, 1])
    assert segment.contains([[0, -1], [0, 1], [1e-9, 0]]).tolist() == [True, True, False]


@pytest.mark.parametrize("units", [(1e9, 1e-9), (1e-20, 1e-20), (1e20, 1e20)])
def test_an_entry_that_is_small_for_its_units_is_no_noise(units):
    diamond = pm.Polyhedron(np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / np.array(units), np.ones(4))
    assert pm.PolyhedralSet([diamond]).volume == pytest.approx(2 * np.prod(units), rel=1e-9, abs=0)


def test_a_huge_bound_is_finite_and_does_not_blur_the_others():
    long = pm.PolyhedralSet([box([0, -1], [1e20, 1])])
    assert (long.upper.tolist(), long.volume) == (pytest.approx([1e20, 1], rel=1e-15), pytest.approx(2e20))
    assert long.contains([[-1e-3, 0], [1e19, 0.5], [2e20, 0]]).tolist() == [False, True, False]


def test_a_tiny_set_survives_a_huge_one():
    huge, tiny = pm.PolyhedralSet([cube(2, 1e9)]), polygon(6, 1e-9)
    assert (huge & tiny).volume == pytest.approx(6e-18 * np.tan(np.pi / 6), rel=1e-9, abs=0)
    assert (huge - tiny).contains([[0, 0], [2e-9, 0]]).tolist() == [False, True]


@pytest.mark.parametrize("biases", [[1e-17] * 4, [1e-17, 0, -3e-17, 0], [-1e-12] * 4, [1e-30] * 4])
@pytest.mark.parametrize("domain", [cube(2), box([-0.5, -1], [1.5, 1])])
def test_tiny_biases_set_no_scale(biases, domain):
    hidden, last = HALVE.layers
    atlas = pm.enumerate_regions(pm.Network([(hidden.weights, biases), last]), domain)
    assert (pm.forward_reach(atlas).volume, pm.basins(atlas)["roa-0"].volume) == pytest.approx((1, 4), rel=1e-3)


@pytest.mark.parametrize("half", [1e3, 1e9, 1e15])
@pytest.mark.parametrize("network", [HALVE, linear([[0.5, 0.3], [0, 0.5]], [0.1, 0])], ids=["relus", "linear"])
def test_a_small_set_in_a_wide_domain(network, half):
    atlas, small = pm.enumerate_regions(network, box([-half, -half / 2], [half, half])), polygon(5, 1e-6)
    area = 5e-12 * np.tan(np.pi / 5)
    found = [reach(atlas, small, 2) for reach in (pm.forward_reach, pm.backward_reach)]
    assert [each.volume for each in found] == pytest.approx([area / 16, area * 16], rel=1e-6, abs=0)
    assert pm.forward_reach(atlas).volume == pytest.approx(0.75 * half**2)


def test_a_small_invariant_set_in_a_wide_domain():
    safe = pm.control_invariant_set(pm.enumerate_regions(linear([[2.0, 1.0]]), box([-1e12, -1], [1e12, 1])))
    assert (safe.invariant, *safe.lower, *safe.upper) == (True, pytest.approx(-1), pytest.approx(1))
    assert safe.safe_control(safe.upper) == pytest.approx([-1])


def test_a_target_below_the_rounding_of_the_outputs_is_refused():
    atlas = pm.enumerate_regions(linear([[1.0]], [1e9]), cube(1, 1e10))
    with pytest.raises(pm.UnprovedError, match="too thin for double precision"):
        pm.backward_reach(atlas, box([0], [1e-9]))
    assert pm.backward_reach(atlas, box([0], [0])).contains([-1e9])
