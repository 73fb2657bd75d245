"""Curves in tables, as people, spreadsheets and other projects save them."""

import contextlib
import json

import numpy as np
import pytest

from lic_jax import LicError
from lic_jax.evaluation import curves
from support import SHARED, mutations, needs_shared

TABLE = "bpp,psnr\n0.2,27\n0.4,30.5\n0.8,33\n1.6,37\n"
PAIRS = TABLE.split("\n", 1)[1]
RATES, SCORES = [0.2, 0.4, 0.8, 1.6], [27, 30.5, 33, 37]
PER_IMAGE = "lmbda\tseq_name\tpsnr_db\trate_bpp\n" + "".join(
    f"{lmbda}\t{image}\t{score + shift}\t{rate * factor}\n"
    for image, shift, factor in (("one", -2, 1.5), ("two", 2, 0.5))
    for lmbda, rate, score in zip((0.02, 0.004, 0.001, 0.0004), RATES, SCORES, strict=True)
)
TFC = '# Data for "Ballé (opt. MS-SSIM)".\n# The second column contains {} values.\n\n' + PAIRS

pytestmark = pytest.mark.one_jax


def each_row(form):
    return "".join(form.format(*row) + "\n" for row in zip(RATES, SCORES, range(1, 5), strict=True))


@pytest.fixture
def load(tmp_path):
    def load(data):
        (path := tmp_path / "curve.csv").write_bytes(data.encode() if type(data) is str else data)
        return curves.load(str(path))

    return load


@pytest.mark.parametrize(
    "data",
    [
        "name,bpp,psnr\nA,0.2,27\na,0.4,30.5\nA,0.8,33\nA,1.6,37\nTotal,3,127.5\n",
        "run,name,bpp,psnr\n" + each_row("{2},A,{0},{1}") + "Mean,,0.75,31.9\n",
        "image,bpp,psnr\n" + each_row("mean,{0},{1}"),
        "file,bpp,psnr\n" + each_row("q{2}.jpg,{0},{1}"),
        TABLE.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        TABLE.replace("\n", "\r"),
        "# My results\n\n" + TABLE.replace("bpp,psnr", '"Rate (bpp)", PSNR [dB]') + "\n,\n",
        "rate,bpp,psnr\n" + each_row("{2},{0},{1}"),
        "bitrate,psnr,Rate (bpp),PSNR-RGB\n" + each_row("{2},5{2},{0},{1}"),
        "bpp,psnr,lpips\n" + each_row("{0},{1},"),
        "Rate (bpp)|PSNR (dB)\n" + each_row("{0}|{1}"),
        "  bpp   psnr\n" + each_row("  {0}   {1} "),
        '"bpp","psnr"\n' + each_row('"{0}","{1}"').replace(".", ","),
        "# Results\n\n| Bpp | PSNR |\n|:--|--:|\n" + each_row("| {0} |{1}| "),
        "bpp | psnr\n--- | ---\n" + each_row("{0} | {1}"),
        PAIRS,
        PAIRS.replace(",", "\t").replace(".", ","),
        "# psnr bpp\n" + each_row("{1:e}  {0:e}"),
        "# The columns are bpp and PSNR\n" + each_row("{0} {1}"),
        TFC.format("PSNR/sRGB/R'G'B'"),
        PER_IMAGE,
        PER_IMAGE.replace("0.02\ttwo", "2e-2\ttwo") + "0.02\tAverage\t27\t0.2\n",
    ],
)
def test_a_table_is_read_as_people_save_it(data, load):
    (curve,) = load(data)
    assert curve.bpp == pytest.approx(RATES) and curve.scores == {"psnr": pytest.approx(SCORES)}


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize("name", ["Ballé", "Müller ± 5€", "É"])
def test_every_usual_encoding_gives_the_same_names(encoding, name, load):
    (curve,) = load(("name\tbpp\tpsnr\n" + each_row(name + "\t{}\t{}\xa0")).encode(encoding))
    assert (curve.name, curve.bpp, curve.scores) == (name, RATES, {"psnr": SCORES})


@pytest.mark.parametrize(
    ("rows", "names"),
    [
        (each_row("Scale,{},{}") + each_row("Mean,{},{}") + "Total,6,255\n", ["Scale", "Mean"]),
        (each_row("Scale,{0},{1}\nMean,{0},{1}"), ["Scale", "Mean"]),
        (each_row("Mean,{},{}"), ["Mean"]),
        ("".join(each_row(n + ",{},{}") + "Mean,0.75,31.9\n" for n in "ABCD"), [*"ABCD"]),
    ],
)
def test_a_curve_named_mean_is_told_from_a_row_of_means(rows, names, load):
    found = [(curve.name, curve.bpp) for curve in load("name,bpp,psnr\n" + rows)]
    assert found == [(name, RATES) for name in names]


@pytest.mark.parametrize("form", [lambda v: v, lambda v: -10 * np.log10(1 - v)])
def test_ms_ssim_is_averaged_before_it_becomes_decibels(form, load):
    (curve,) = load(f"image,qp,bpp,ms-ssim\na,1,1,{form(0.85)}\nb,1,2,{form(0.95)}\n")
    assert (curve.bpp, curve.scores) == ([1.5], {"ms_ssim": pytest.approx([10])})


def test_with_no_header_the_comments_name_the_metric_or_a_notice_does(load, cli, tmp_path):
    assert load(TFC.format("MS-SSIM/sRGB/R'G'B'"))[0].scores.keys() == {"ms_ssim"}
    assert load("0.2 0.9\n0.4 0.99\n")[0].scores == {"ms_ssim": pytest.approx([10, 20])}
    load(PAIRS)
    assert "read as bpp, then PSNR" in cli("compare", tmp_path / "curve.csv").ok().err


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TABLE.replace("33", "n/a"), "line 4"),
        (TABLE.replace("30.5", "30,5"), "more cells"),
        (TABLE.replace("33", "30"), "not monotone"),
        (TABLE[:-7], "too few points"),
        ("x,y\n1,2\n", "bpp column"),
        ("", "no rows"),
        ("bpp,psnr\n", "no rows"),
        ("27\n30\n", "line 1 is not two numbers"),
        ("My results\n" + TABLE, "Start a title or a note with #"),
        ("Of my run.\n\n|bpp|psnr|\n|-|-|\n" + each_row("|{0}|{1}|"), "a note with #"),
        (TABLE + TABLE, "line 6 has 'bpp'"),
        (TABLE.replace("33", '"33'), "quoted cell"),
        ("bpp,psnr,bpp,psnr\n" + each_row("{0},{1},{0},{1}"), "several bpp columns"),
        ("name,bpp,psnr\nA" + each_row(",{0},{1}"), "line 3 has no name"),
        ("image,bpp,psnr\n" + each_row("a,{0},{1}\nb,{0},{1}"), "lmbda, qp or quality"),
        ("# The second column is bpp.\n0.9 0.2\n0.99 0.4\n", "add a header"),
        ('{"results": []}', "not a result file"),
        (each_row("{1},{0}"), "cannot be bpp, then PSNR"),
        (TFC.format("PSNR/sRGB/Y'"), "over RGB"),
        (TFC.format("PSNR/sRGB/Y'CbCr 4:4:4"), "over RGB"),
        (PER_IMAGE.rsplit("\n", 2)[0], "two has no row at 0.0004"),
        (PER_IMAGE + "0.02\tone\t20\t0.1\n", "line 10 is a second row for one"),
    ],
)
def test_an_unfit_curve_is_refused_with_the_cause(text, words, cli, tmp_path):
    (path := tmp_path / "curve.csv").write_text(text, "utf-8")
    cli("compare", path, anchor="JPEG", published="kodak").fails(words)


@pytest.mark.parametrize("text", [PER_IMAGE, TFC.format("PSNR")], ids=["header", "comments"])
def test_a_mangled_table_reads_or_is_refused_in_one_line(text, load):
    read = 0
    for data in mutations(text.encode(), 60, seed=4):
        with contextlib.suppress(LicError):
            read += bool(load(data))
    assert 0 < read < 60


@needs_shared
def test_the_misread_tables_give_their_right_results(cli):
    folder = SHARED / "data/misread"
    cli("compare", folder / "other_set_tecnick.txt", anchor="VTM").fails("--published")
    result = cli("compare", folder / "table_psnr.md", anchor="VTM", published="kodak")
    assert "-1.883" in result.ok().out


@needs_shared
def test_the_awkward_files_give_their_right_results(cli):
    folder = SHARED / "data/awkward"
    table = json.loads(cli("compare", folder / "curves.csv", "--json", anchor="JPEG").ok().out)
    assert table["Ours"]["bd_rate"] == pytest.approx(-10)
    # These two hold one curve in two layouts.
    result = cli("compare", folder / "per_image.tsv", "--json", anchor=folder / "no_header.txt")
    entry = json.loads(result.ok().out)["per_image"]
    assert entry["bd_rate"] == pytest.approx(0, abs=1e-9)
    assert entry["bpp_range"] == pytest.approx([0.15, 1.8])
