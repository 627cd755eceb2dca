"""Each example does its job and draws it, on its own data and on a user's."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import ndimage
from scipy.optimize import nnls
from skimage import color, data

import quatnb as qn
from tests.reference import assert_certified

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch):
    plt.switch_backend("agg")
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf()))
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments, is_proved=True):
        monkeypatch.setattr("sys.argv", [name, *arguments])
        names = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert name == "imaging_experiment" or all(ax.has_data() for ax in shown.pop().axes)
        plt.close("all")
        if "result" in names:
            assert names["result"].converged and (names["result"].certified or not is_proved)
        return names

    return run


def test_every_example_is_run_here():
    source = Path(__file__).read_text(encoding="utf-8")
    assert [p.name for p in EXAMPLES.glob("*.py") if f'example("{p.stem}"' not in source] == []


def test_the_background_is_the_scene(example):
    names = example("video_background")
    errors = [abs(names[own] - names["scene"]).mean() for own in ("background", "frames")]
    assert errors[0] < errors[1] / 10


def test_weights_beat_one_threshold(example):
    psnr = example("weighted_low_rank")["psnr"]
    assert psnr["weighted"] > psnr["one threshold"] > psnr["noisy"] + 5


def test_two_terms_beat_one(example):
    psnr = example("value_and_saturation")["psnr"]
    assert psnr["value and saturation"] > psnr["one term"] + 0.7


def test_demosaicking_is_physical_and_near_the_truth(example):
    names = example("polarisation_demosaicking")
    assert names["degree"].max() <= 1 + 1e-5
    assert np.linalg.norm(names["stokes"] - names["true"]) < 0.12 * np.linalg.norm(names["true"])


def test_few_coefficients_rebuild_a_picture(example):
    names = example("convolutional_coding")
    assert names["share"] < 0.03 and names["psnr"] > 30


def test_stains_are_those_of_colour_deconvolution_where_that_is_positive(example):
    names = example("stain_unmixing")
    free = names["densities"].to_components()[0, :, 1:] @ np.linalg.pinv(color.rgb_from_hdx[:2])
    inside, amounts = (free > 0).all(axis=1), names["amounts"].reshape(2, -1).T
    assert 0.1 < inside.mean() < 1 and np.allclose(amounts[inside], free[inside])
    outside = names["densities"].to_components()[0, ~inside, 1:][::50]
    bounded = [nnls(color.rgb_from_hdx[:2].T, density)[0] for density in outside]
    assert np.allclose(amounts[~inside][::50], bounded) and amounts.min() == 0


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("video_background", "frames"),
        ("polarisation_demosaicking", "grey.png"),
        *(
            (name, "frames/0.png")
            for name in (
                "weighted_low_rank",
                "value_and_saturation",
                "convolutional_coding",
                "stain_unmixing",
            )
        ),
    ],
)
def test_a_path_of_ones_own(example, name, path):
    Path("frames").mkdir()
    for shift in range(3):
        qn.imaging.write(f"frames/{shift}.png", data.chelsea()[90:137, 150 + shift : 201 + shift])
    qn.imaging.write("grey.png", data.camera()[100:147, 200:251])
    names = example(name, path)
    assert names.get("image", names.get("frames", [0])[0]).shape[:2] == (47, 51)


def test_paper_experiment(example):
    names = example("paper_experiment")
    assert_certified(names["D"], names["y"], names["BETA"], names["best"], tol=1e-9)
    assert all(values[-1] < values.max() / 100 for values in names["panels"].values())


def test_widely_linear_predictor_wins(example):
    names = example("seismic_predictor", is_proved=False)
    assert names["gains"]["widely linear"] > names["gains"]["strictly linear"] + 1
    np.savez("trace.npz", *names["record"])
    assert example("seismic_predictor", "trace.npz", is_proved=False)["gains"] == pytest.approx(
        names["gains"]
    )


def test_the_cone_helps_unmixing(example):
    names = example("stokes_unmixing")
    assert names["errors"]["Lorentz cone"] < 0.7 * names["errors"]["unconstrained"]
    assert names["unphysical"]["Lorentz cone"] == 0


def test_deblurring_gains_and_stays_in_the_box(example):
    names = example("colour_deblurring")
    assert names["result"].converged and names["psnr"]["restored"] > names["psnr"]["blurred"] + 3
    x, y = names["result"].x.components, names["y"].components
    assert not x[0].any() and x.min() >= 0 and x.max() <= 1
    blurred = ndimage.gaussian_filter(x, 1.6, radius=5, axes=(1, 2))
    variation = np.sqrt(np.sum(slopes(x) ** 2, axis=(0, 1))).sum()
    cost = np.sum((blurred - y) ** 2) / 2 + 0.001 * variation
    assert names["result"].objective == pytest.approx(cost)


def complex_adjoint(q):
    a, b = q.w + 1j * q.x, q.y + 1j * q.z
    return np.block([[a, b], [-b.conj(), a.conj()]])


def slopes(x):
    return np.stack([np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in (1, 2)])


def inpainted(y, seen, weight, steps=300):
    """Minimise the masked misfit plus total variation, by Chambolle and Pock's plain method."""
    x = ahead = np.where(seen, y, y[:, seen].mean())
    p, tau = np.zeros((2, *y.shape)), 5.0
    for _ in range(steps):
        p += slopes(ahead) / (8 * tau)
        p /= np.maximum(np.sqrt(np.sum(p**2, axis=(0, 1))) / weight, 1)
        divergence = np.diff(p[0], axis=1, prepend=0) + np.diff(p[1], axis=2, prepend=0)
        new = (x + tau * (divergence + seen * y)) / (1 + tau * seen)
        x, ahead = new, 2 * new - x
    return x


def test_a_photograph_is_completed(example):
    """Each answer is held to its own problem's optimum, which decides the PSNR."""
    names = example("photograph_completion")
    clean, seen, (low_rank, smooth) = names["clean"], names["seen"], names["results"].values()
    assert low_rank.status == smooth.status == "solved" and min(names["psnr"].values()) > 22

    nuclear_norm = np.linalg.norm(complex_adjoint(low_rank.x), "nuc") / 2
    Z = low_rank.dual * seen
    bound = np.vdot(Z.components, clean.components) / np.linalg.norm(complex_adjoint(Z), 2)
    assert [low_rank.objective, bound] == pytest.approx([nuclear_norm] * 2, rel=1e-4)
    assert np.linalg.norm((low_rank.x - clean)[seen]) <= 1e-4 * np.linalg.norm(clean[seen])

    def cost(x):
        misfit = np.sum((x - clean.components[-len(x) :])[:, seen] ** 2) / 2
        return misfit + 0.005 * np.sqrt(np.sum(slopes(x) ** 2, axis=(0, 1))).sum()

    reference = cost(inpainted(clean.components[1:], seen, 0.005))
    assert smooth.objective == pytest.approx(cost(smooth.x.components))
    assert smooth.objective == pytest.approx(reference, rel=1e-3)


def test_widely_linear_beamformer_wins(example):
    ratios = example("beamformer")["ratios"]
    assert ratios["widely linear"] > ratios["strictly linear"] + 6


def test_the_robust_beamformer_keeps_its_source(example):
    names = example("robust_beamformer")
    assert names["ratios"]["robust"] > 10 > 0 > names["ratios"]["plain"]
    # The cone is tight at the optimum, and the cost's gradient is along its normal.
    R, a, w = names["R"], names["a"], names["weights"]
    normal, gradient = a - names["DOUBT"] * w / np.linalg.norm(w), R @ w
    assert qn.inner(normal, w) == pytest.approx(1, abs=1e-5)
    assert np.linalg.norm(gradient / qn.inner(gradient, w) - normal) < 0.01 * np.linalg.norm(normal)


def test_rank_one_proves_the_rotations(example):
    names = example("rotation_synchronisation", is_proved=False)
    assert names["ranks"]["moderate noise"] == 1 < names["ranks"]["nothing but noise"]
    assert names["errors"]["moderate noise"] < 15


def test_own_prox_finds_the_rows(example):
    names = example("own_prox", is_proved=False)
    assert names["result"].converged and names["found"] == names["planted"]


def test_sparse_codes_classify_better_than_neighbours(example):
    names = example("sparse_classification")
    assert names["sparse"] > names["nearest"] > 0.8


def test_imaging_experiment(example):
    qn.imaging.write("cat.png", data.chelsea()[90:134, 150:194])
    scores = example("imaging_experiment", ".", "--skip", "CBM3D")["scores"]
    assert scores["noise 25", "auto"][0][0] > scores["noise 25", "bpdn"][0][0] > 25
    assert Path("imaging-experiment/table.md").read_text().count("\n") == 2 + len(scores)
    assert Path("imaging-experiment/cat blur motion.png").exists()
