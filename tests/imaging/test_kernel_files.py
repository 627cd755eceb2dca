import numpy as np
import pytest
from scipy import io, ndimage

from quatnb.imaging._psf import checked_psf

KERNEL = np.array([[0.0625, 0.125, 0.03125], [0.25, 0.3, 0.1], [0.05, 0.0, 0.08125]])


def table(separator=",", mark=".", row="{}", kernel=KERNEL):
    lines = (separator.join(f"{value:g}".replace(".", mark) for value in own) for own in kernel)
    return "".join(row.format(line, number) + "\n" for number, line in enumerate(lines))


TEXTS = {
    "commas": table(),
    "spaces": table("   ", row="  {} "),
    "tabs and decimal commas": table("\t", ","),
    "spaces and decimal commas": table(" ", ","),
    "semicolons": "sep=;\n" + table(";", ",", "{};"),
    "lists with decimal commas": table(", ", ","),
    "quoted": table('","', ",", '"{}"'),
    "title and gaps": "Flou mesuré, 3 x 3\n,,\n" + table(row="{}\r\n,,") + "Source: lens 2\n",
    "comments": "# 3 3\n% made in 2024\n" + table(" "),
    "pandas": ",0,1,2\n" + table(row="{1},{0}"),
    "pandas with no index": "0,1,2\n" + table(),
    "R": '"","V1","V2","V3"\n' + table(row='"{1}",{0}'),
    "margin": table(row=",{}"),
    "printed": str(KERNEL),
    "MATLAB": "[" + table(" ", row="{};") + "]",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
def test_text_reads_the_same(text, encoding, tmp_path):
    (tmp_path / "k.csv").write_bytes(text.encode(encoding))
    np.testing.assert_allclose(checked_psf(tmp_path / "k.csv"), KERNEL, atol=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 1\n2 4\n1 2 1", "line 2 has 2 numbers"),
        ("1,2,1\n2,,2\n1,2,1", "line 2 has a gap"),
        ("1 Z 1\n2 4 2\n1 2 1", "line 1 has 'Z'"),
        ("1 2 1\n2 4 2\n1 nan 1", "line 3 has 'nan'"),
        ("0,25\n0,5\n0,25", "one number or two"),
        ("12;256;12\n256;1.024;256\n12;256;12", "'1.024' may have"),
        ("#DIV/0!,2,1\n2,4,2\n1,2,1", "line 1 has '#DIV/0!'"),
        ("words", "no table"),
        ("", "no table"),
    ],
)
def test_doubtful_text_is_named(text, message, tmp_path):
    (tmp_path / "k.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        checked_psf(tmp_path / "k.txt")


@pytest.mark.parametrize("version", ["4", "5"])
def test_matlab(version, tmp_path):
    io.savemat(path := tmp_path / "k.mat", {"blur": KERNEL, "width": 3}, format=version)
    np.testing.assert_allclose(checked_psf(path), KERNEL)
    io.savemat(path, {"x": np.eye(4), "PSF": KERNEL}, format=version)
    np.testing.assert_allclose(checked_psf(path), KERNEL)
    io.savemat(path, {"a": np.eye(4), "b": KERNEL}, format=version)
    with pytest.raises(ValueError, match=r"\['a', 'b'\]"):
        checked_psf(path)


BELL = ndimage.gaussian_filter(np.pad([[1.0]], 6), 1.5)
RING = 1.0 * (abs(np.hypot(*np.indices((15, 15)) - 7) - 6.7) < 0.6)


@pytest.mark.parametrize(
    "kernel",
    [BELL, BELL[1:, 1:], np.outer([1, 2, 1], [1, 2, 1]), np.pad(np.eye(9), 40), np.pad(RING, 5)],
)
def test_a_wrapped_kernel_is_centred(kernel):
    with pytest.warns(UserWarning, match="wrapped"):
        np.testing.assert_allclose(checked_psf(np.fft.ifftshift(kernel)), checked_psf(kernel))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "kernel",
    [BELL, RING, np.eye(11), np.ones((4, 4)), np.diag(np.arange(8, 0, -1)), np.ones((1, 9))],
)
def test_other_kernels_stay(kernel):
    np.testing.assert_allclose(checked_psf(kernel), kernel / kernel.sum())
