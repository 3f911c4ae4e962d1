"""The distributed operators against SciPy, PyWavelets and dense code, with uneven and empty
shares."""

import itertools

import numpy as np
import pytest
import pywt
from mpi4py import MPI
from scipy import ndimage, signal

from distflex._operators import blur
from distflex._operators.correlations import Kernel, unit_vectors
from distflex._operators.covariance import CovarianceTerm
from distflex._operators.crop import Crop, plan_cropped_blur
from distflex._operators.factor import Factor
from distflex._operators.space_factor import SpaceFactor
from distflex._operators.tomography import plan_tomography
from distflex._operators.wavelets import Wavelets
from distflex._parallel.basis import Basis
from distflex._parallel.layout import Layout
from distflex._run.execute import teamwork
from distflex._solvers.penalties.differences import Differences
from distflex._solvers.penalties.groups import Listed
from distflex._solvers.penalties.penalty import Penalty
from distflex._solvers.penalties.trees import tree_groups
from mpi_tests.harness import on_ranks
from tests import dense
from tests.convex import gradient_matrix
from tests.dense import distance

pytestmark = pytest.mark.parametrize("ranks", [1, 4])

MODES = {"zero": "constant", "reflexive": "reflect", "periodic": "wrap"}
SHAPES_AND_PSFS = [
    ((37,), (9,)),
    ((13, 10), (3, 4)),
    ((23, 17), (8, 5)),
    ((3, 9), (7, 5)),
    ((90, 8), (5, 5)),
    ((6, 7, 5), (3, 3, 4)),
]
BLURS = [(*pair, boundary) for pair in SHAPES_AND_PSFS for boundary in MODES]
EVEN = [((48,), "db4", 3), ((24, 40), "haar", 3), ((24, 16), "sym4", 2), ((8, 12, 4), "db2", 2)]
ODD = [((37,), "db3", 4), ((13, 22), "haar", 4), ((3, 9), "coif1", 2), ((5, 7, 6), "db2", 2)]
KERNELS = [
    {"kernel": "spherical", "range_km": 150.0},
    {"kernel": "spherical", "range_km": 900.0},
    {"kernel": "exponential", "range_km": 200.0},
    {"kernel": "matern", "range_km": 200.0, "nu": 0.8},
    {"kernel": "matern", "range_km": 15.0, "nu": 2.5},
]
ANGLES = np.array([0, 17, 45, 90, 111.5, 160])
CELLS = np.random.default_rng(0).uniform([40, 175], [48, 186], (60, 2))
CHANNEL_AXES = [0, 1, 2]
GROUPS = [np.random.default_rng(g).choice(40, 2 + g, replace=False) for g in range(9)]


def random(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def uneven(team, shape, axis=0):
    """On four ranks, the second has nothing."""
    cuts = np.array([0, 0.3, 0.3, 0.45, 1] if team.size == 4 else [0, 1])
    return Layout(team, shape, axis, np.rint(cuts * shape[axis]))


def applied(function, layout, whole):
    return layout.gather(function(whole[layout.slab].ravel()))


def both_products(model):
    unknowns, data = model.unknowns, model.data
    image, back = data.zeros() + np.nan, unknowns.zeros() + np.nan
    model.forward(random(unknowns.shape)[unknowns.slab].ravel(), image)
    model.adjoint(random(data.shape, 1)[data.slab].ravel(), back)
    return data.gather(image), unknowns.gather(back)


def weights(groups, layout):
    out = layout.zeros()
    value = Penalty(groups, 0.8).weigh(random(layout.shape)[layout.slab].ravel(), 0.1, out)
    return layout.team.sum([value])[0], layout.gather(out).ravel()


def measure():
    found = {}
    blur._BAND_PIXELS = 64  # so that a small image has several bands
    with teamwork(MPI.COMM_WORLD) as team:
        for shape, psf, boundary in BLURS:
            model = blur.Blur(uneven(team, shape), random(psf, 2), boundary)
            found[shape, psf, boundary] = both_products(model)
        found["ct"] = both_products(plan_tomography(uneven(team, (7, 9)), ANGLES, 14, 0.83).build())
        for shape, name, levels in EVEN + ODD:
            layout = uneven(team, shape)
            wavelets = Wavelets(layout, name, levels)
            ways = (
                wavelets.analysis,
                wavelets.synthesis,
                lambda x, w=wavelets: w.synthesis(w.analysis(x)),
            )
            found[shape, name, levels] = [applied(way, layout, random(shape)) for way in ways]
        layout = uneven(team, (10, len(CELLS)), 1)
        for at, given in enumerate(KERNELS):
            kernel = Kernel(given["kernel"], given["range_km"], given.get("nu", 1.5))
            time = Kernel(kernel.name, 60.0, kernel.nu, same_hour=at % 2 == 0).in_time(10, 8)
            sigma = np.linspace(1, 2, len(CELLS))[layout.start : layout.stop]
            space = SpaceFactor(layout, unit_vectors(*CELLS.T), kernel)
            Q = CovarianceTerm(layout, sigma, space, Factor(time))
            found["Q", at] = applied(Q, layout, random(layout.shape))
        layout = uneven(team, (45,))
        names, indices = dense.membership(GROUPS, 45).nonzero()
        owners, places = layout.locate(indices)
        mine = owners == team.rank
        found["groups"] = weights(
            Listed(layout, places[mine], names[mine].astype(np.int64)), layout
        )
        layout = uneven(team, (16, 8))
        for families in (False, True):
            found["tree", families] = weights(
                tree_groups(Wavelets(layout, "haar", 3), families), layout
            )
        found["basis"] = orthonormalised(uneven(team, (1500,)))
        for axis in CHANNEL_AXES:
            found["channels", axis] = by_channel(team, axis)
        for shape, psf in SHAPES_AND_PSFS:
            found["free", shape] = freely_blurred(team, shape, random(psf, 2))
    return found


def with_channels(axis):
    return tuple(np.insert((16, 8), axis, 3).tolist())


def by_channel(team, axis):
    layout = uneven(team, with_channels(axis))
    x = random(layout.shape)
    differences = Differences(layout, axis)
    return {
        "wavelets": applied(Wavelets(layout, "db2", 1, axis).analysis, layout, x),
        "laplacian": applied(lambda v: differences.transposed(differences.apply(v)), layout, x),
        "tree": weights(tree_groups(Wavelets(layout, "haar", 3, axis), True), layout),
    }


def freely_blurred(team, picture, psf):
    scene = tuple(np.add(picture, psf.shape) - 1)
    crop = Crop(uneven(team, scene), blur.blur_margins(psf))
    model = plan_cropped_blur(crop, psf).build()
    columns = model.columns(np.arange(crop.scene.local_size))
    by_columns = team.sum(columns @ random(scene)[crop.scene.slab].ravel())
    extended = crop.scene.gather(crop.extend(random(picture)[crop.picture.slab].ravel()))
    return *both_products(model), by_columns, extended


def nearly_dependent():
    return np.vander(np.linspace(0, 1, 1500), 11).T


def orthonormalised(layout):
    basis, R = Basis(layout, 11), np.zeros((11, 11))
    for j, row in enumerate(nearly_dependent()):
        basis.spare[:] = row[layout.slab]
        R[: j + 1, j] = basis.extend()
    w = random(1500)[layout.slab] ** 2
    rows = np.array([layout.gather(row) for row in basis.rows])
    return rows, R, layout.team.sum(basis.local_gram(w)), basis.triangular_factor(w)


def assert_adjoint(image, back):
    assert np.vdot(image, random(image.shape, 1)) == pytest.approx(
        np.vdot(random(back.shape), back), rel=1e-11
    )


@pytest.mark.parametrize(("shape", "psf", "boundary"), BLURS)
def test_blur_is_scipys_convolution(ranks, shape, psf, boundary):
    image, back = on_ranks(ranks, measure)[shape, psf, boundary]
    assert (
        distance(image, ndimage.convolve(random(shape), random(psf, 2), mode=MODES[boundary]))
        < 1e-13
    )
    assert_adjoint(image, back)


def test_tomography_integrates_along_its_rays(ranks):
    image, back = on_ranks(ranks, measure)["ct"]
    along, padded = np.linspace(-7, 7, 140001), np.pad(random((7, 9)), 9)
    for (i, angle), j in itertools.product(enumerate(np.radians(ANGLES)), range(14)):
        x, y = np.outer([np.cos(angle), np.sin(angle)], (j - 6.5) * 0.83) + np.outer(
            [-np.sin(angle), np.cos(angle)], along
        )
        values = padded[np.rint(12 - y).astype(int), np.rint(13 + x).astype(int)]
        assert image[i, j] == pytest.approx(1e-4 * values.sum(), abs=2e-3)
    assert_adjoint(image, back)


@pytest.mark.parametrize(("shape", "name", "levels"), EVEN)
def test_wavelets_give_pywavelets_coefficients(ranks, shape, name, levels):
    ours, theirs = on_ranks(ranks, measure)[shape, name, levels][0], random(shape)
    for _ in range(levels):
        bands = pywt.dwtn(theirs, name, "periodization")
        for key, band in bands.items():
            if "d" in key:
                assert distance(ours[tuple(slice(k == "d", None, 2) for k in key)], band) < 1e-12
        ours, theirs = ours[(slice(0, None, 2),) * len(shape)], bands["a" * len(shape)]
    assert distance(ours, theirs) < 1e-12


@pytest.mark.parametrize(("shape", "name", "levels"), EVEN + ODD)
def test_wavelets_are_orthogonal_on_any_shape(ranks, shape, name, levels):
    analysed, synthesised, back = on_ranks(ranks, measure)[shape, name, levels]
    x = random(shape)
    assert distance(back, x) < 1e-10
    assert np.linalg.norm(analysed) == pytest.approx(np.linalg.norm(x), rel=1e-10)
    assert np.vdot(analysed, x) == pytest.approx(np.vdot(x, synthesised), rel=1e-9)
    assert distance(analysed, on_ranks(1, measure)[shape, name, levels][0]) < 1e-13


@pytest.mark.parametrize("at", range(len(KERNELS)))
def test_the_covariance_is_the_dense_kronecker_product(ranks, at):
    given, sigma = KERNELS[at], np.linspace(1, 2, len(CELLS))
    time = dense.in_time(10, 8, given["kernel"], 2.5, at % 2 == 0, nu=given.get("nu", 1.5))
    Q = np.kron(time, np.outer(sigma, sigma) * dense.in_space(CELLS, **given))
    assert distance(on_ranks(ranks, measure)["Q", at], Q @ random(600)) < 1e-11


def assert_penalty(found, groups, n):
    alone = [[j] for j in sorted(set(range(n)) - set(np.concatenate(groups)))]
    value, expected = dense.penalty(random(n), 0.1, 0.8, groups + alone)
    assert found[0] == pytest.approx(value, rel=1e-12)
    assert distance(found[1], expected) < 1e-13


def test_groups_overlap_and_cross_ranks(ranks):
    assert_penalty(on_ranks(ranks, measure)["groups"], GROUPS, 45)


def tree_of(places, families):
    """The groups of three levels of coefficients, given their indices as an image."""
    groups = []
    for level, (down, across) in itertools.product((1, 2), [(0, 1), (1, 0), (1, 1)]):
        children, parents = (
            places[down * s :: 2 * s, across * s :: 2 * s] for s in (2 ** (level - 1), 2**level)
        )
        for (i, j), parent in np.ndenumerate(parents):
            own = children[2 * i : 2 * i + 2, 2 * j : 2 * j + 2].ravel()
            groups += [[parent, *own]] if families else [[parent, child] for child in own]
    return groups


@pytest.mark.parametrize("families", [False, True])
def test_tree_groups_join_each_detail_to_its_parent(ranks, families):
    groups = tree_of(np.arange(128).reshape(16, 8), families)
    assert_penalty(on_ranks(ranks, measure)["tree", families], groups, 128)


@pytest.mark.parametrize("axis", CHANNEL_AXES)
def test_wavelets_gradients_and_trees_keep_to_their_channel(ranks, axis):
    found = on_ranks(ranks, measure)["channels", axis]
    x = random(with_channels(axis))
    gradient = gradient_matrix((16, 8))
    groups = []
    for channel in range(3):
        grey = x.take(channel, axis)
        coefficients = found["wavelets"].take(channel, axis)
        for key, band in pywt.dwtn(grey, "db2", "periodization").items():
            in_place = tuple(slice(kind == "d", None, 2) for kind in key)
            assert distance(coefficients[in_place], band) < 1e-12
        laplacian = gradient.T @ gradient @ grey.ravel()
        assert distance(found["laplacian"].take(channel, axis), laplacian) < 1e-13
        groups += tree_of(np.arange(x.size).reshape(x.shape).take(channel, axis), True)
    assert_penalty(found["tree"], groups, x.size)


@pytest.mark.parametrize(("shape", "psf"), SHAPES_AND_PSFS)
def test_a_free_boundary_is_the_valid_convolution_of_a_larger_scene(ranks, shape, psf):
    image, back, by_columns, extended = on_ranks(ranks, measure)["free", shape]
    expected = signal.convolve(random(back.shape), random(psf, 2), "valid")
    assert image.shape == shape
    assert max(distance(image, expected), distance(by_columns, expected)) < 1e-12
    assert_adjoint(image, back)
    margins = [((width - 1) // 2, width // 2) for width in psf]
    np.testing.assert_array_equal(extended, np.pad(random(shape), margins, "edge"))


def test_a_basis_stays_orthonormal_for_nearly_dependent_vectors(ranks):
    rows, R, gram, factor = on_ranks(ranks, measure)["basis"]
    assert distance(rows @ rows.T, np.eye(11)) < 1e-14
    assert distance(R.T @ rows, nearly_dependent()) < 1e-14
    assert distance(gram, rows * random(1500) ** 2 @ rows.T) < 1e-13
    assert distance(factor.T @ factor, gram) < 1e-13
