import csv
import json
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

from lic_jax.evaluation import curves, plots
from support import FIXTURES, ROOT, SHARED, needs_shared

NAME = r"=<script>a|b</script> $x_1$ & 50% \input{x}"
TABLE = "bpp,psnr\n0.2,27\n0.4,30.5\n0.8,33\n1.6,37\n"


def compressai_file(path, name, factor=1.0):
    columns = {"bpp": [factor * r for r in (0.2, 0.4, 0.8, 1.6)], "psnr-rgb": [27, 30, 33, 37]}
    results = {**columns, "ms-ssim-rgb": [0.9, 0.95, 0.97, 0.99]}
    path.write_text(json.dumps({"name": name, "description": name, "results": results}))
    return path


@pytest.fixture
def pair(tmp_path):
    return compressai_file(tmp_path / "a.json", "A"), compressai_file(
        tmp_path / "b.json", NAME, 0.9
    )


@pytest.mark.parametrize("metric", ["psnr", "ms_ssim"])
def test_the_table_names_its_anchor_interpolation_and_range(metric, pair, cli):
    entry = json.loads(cli("compare", *pair, "--json", metric=metric).ok().out)[NAME]
    assert entry["bd_rate"] == pytest.approx(-10) and entry["bd_psnr"] > 0
    assert entry["quality_range"] == pytest.approx([27, 37] if metric == "psnr" else [10, 20])
    text = cli("compare", *pair, metric=metric).ok().out
    assert "-10.000" in text and "Anchor: A" in text and "PCHIP" in text


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def test_names_stay_text_in_every_output(pair, cli, tmp_path):
    out = {s: tmp_path / f"out.{s}" for s in ("html", "md", "csv", "tex", "svg", "pdf", "png")}
    cli("compare", *pair, output=",".join(map(str, out.values()))).ok()
    page = Page(out["html"].read_text())
    assert NAME in page.texts and "script" not in dict(page.tags)
    assert r"=&lt;script&gt;a\|b&lt;/script&gt; \$x\_1\$" in out["md"].read_text()
    assert list(csv.reader(out["csv"].read_text().splitlines()))[2][0] == "'" + NAME
    assert r"\$x\_1\$ \& 50\% \textbackslash{}input\{x\}" in out["tex"].read_text()
    assert not any("script" in node.tag for node in ElementTree.parse(out["svg"]).iter())
    assert out["pdf"].read_bytes()[:4] == b"%PDF" and out["png"].read_bytes()[1:4] == b"PNG"


def test_the_report_holds_its_plots_and_crops(photos, cli, tmp_path):
    results = [tmp_path / f"{name}.json" for name in ("jpeg", "webp")]
    for path in results:
        cli(
            "evaluate", data=photos / "0.png", codec=path.stem, quality="9,30,60,90", output=path
        ).ok()
    cli("compare", *results, output=tmp_path / "report.html").ok()
    pictures = [a for tag, a in Page((tmp_path / "report.html").read_text()).tags if tag == "img"]
    assert all(picture["src"].startswith("data:") for picture in pictures)
    assert [picture["alt"] for picture in pictures][3:] == ["Original", "JPEG", "WebP"]


@pytest.mark.parametrize(
    "data",
    [
        TABLE.encode("utf-8-sig"),
        b"name,bpp,psnr\nA,0.2,27\na,0.4,30.5\nA.,0.8,33\n,1.6,37\nTotal,3,127.5\n",
        TABLE.replace(",", "\t").encode("utf-16"),
        TABLE.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode(),
        (
            "My results\n\n" + TABLE.replace("bpp,psnr", '"Rate (bpp)", PSNR [dB]') + "\n,\n"
        ).encode(),
    ],
)
def test_csv_is_read_as_people_save_it(data, tmp_path):
    (path := tmp_path / "curve.csv").write_bytes(data)
    (curve,) = curves.load(str(path))
    assert (curve.bpp, curve.scores) == ([0.2, 0.4, 0.8, 1.6], {"psnr": [27, 30.5, 33, 37]})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TABLE.replace("33", "n/a"), "line 4"),
        (TABLE.replace("30.5", "30,5"), "more cells"),
        (TABLE.replace("33", "30"), "not monotone"),
        (TABLE[:-7], "too few points"),
        ("x,y\n1,2\n", "bpp column"),
        ('{"results": []}', "not a result file"),
    ],
)
def test_an_unfit_curve_is_refused_with_the_cause(text, words, cli, tmp_path):
    (path := tmp_path / "curve.csv").write_text(text)
    cli("compare", path, anchor="JPEG").fails(words)


def test_other_image_sets_and_paper_markers_are_no_anchors(cli):
    cli("compare", FIXTURES / "result.json", anchor="VTM").fails("different image sets")
    cli("compare", "VTM", anchor="asymmetric").fails("only plot markers")
    cli("compare", "VTM", anchor="BPG").fails("BPG444")


def test_a_published_curve_never_looks_like_a_measured_one():
    shown = [*curves.load("VTM"), *curves.load(str(FIXTURES / "result.json"))]
    published, measured = plots._styles(shown)
    assert "dashes" in published.keys() - measured.keys() and "published" in shown[0].name


@needs_shared
def test_the_anchors_are_the_reference_figures():
    reference = json.loads((SHARED / "reference/kodak_rd.json").read_text())
    ours = curves.publications()["curves"].values()
    assert sorted((c["bpp"], c["psnr"]) for c in ours) == sorted(
        (c["bpp"], c["psnr"]) for c in reference.values()
    )


@pytest.mark.parametrize("method", ["asymmetric", "dual_branch", "resgdn", "adaptive", "backproj"])
def test_each_committed_curve_beats_jpeg(method, cli):
    path = ROOT / f"experiments/results/{method}_small.json"
    (entry,) = json.loads(cli("compare", path, "--json", anchor="JPEG").ok().out).values()
    assert entry["bd_rate"] < 0
