import csv
import json
import shutil
from html.parser import HTMLParser
from xml.etree import ElementTree

import bjontegaard
import pytest

from lic_jax.codec import shipped
from lic_jax.evaluation import compare, curves, plots
from lic_jax.evaluation.published import IMAGE_SETS
from support import FIXTURES, ROOT, SHARED, needs_shared

NAME = r"=<script>a|b</script> $x_1$ & 50% \input{x}"
RESULTS = ROOT / "experiments/results"

pytestmark = pytest.mark.one_jax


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


def curve_file(path, **named):
    """Each curve is a factor on the rates, and its qualities. Its log-rate is a line."""
    rows = [
        f"{name},{factor(q) * 2 ** ((q - 30) / 3)},{q}"
        for name, (factor, qualities) in named.items()
        for q in qualities
    ]
    path.write_text("\n".join(["name,bpp,psnr", *rows]))
    return path


def compared(cli, *arguments, **flags):
    return json.loads(cli("compare", *arguments, "--json", **flags).ok().out)


def test_curves_are_ranked_over_the_range_common_to_all(cli, tmp_path):
    # `low` needs 10% more bits than `wide` everywhere, but covers only where the anchor is weak.
    def saving(q):
        return 2 ** ((q - 42) / 12)

    path = curve_file(
        tmp_path / "c.csv",
        anchor=(lambda q: 1, range(24, 43, 3)),
        wide=(saving, range(24, 43, 3)),
        low=(lambda q: 1.1 * saving(q), range(26, 31)),
    )
    table = compared(cli, path)
    assert table["low"]["bd_rate"] < table["wide"]["bd_rate"]
    assert [table[name]["common_bd_rate"] for name in table] == pytest.approx(
        [0, 100 * (saving(28) - 1), 100 * (1.1 * saving(28) - 1)]
    )
    text = cli("compare", path, output=tmp_path / "r.html").ok().out
    assert "over 26.00 to 30.00 dB for all" in text and f"{100 * (saving(28) - 1):.3f}" in text
    assert {"+10.0", "-9.1"} <= set(Page((tmp_path / "r.html").read_text()).texts)


def test_curves_with_no_common_range_are_not_ranked(cli, tmp_path):
    ranges = {"anchor": range(24, 43), "low": range(24, 29), "high": range(35, 40)}
    path = curve_file(tmp_path / "c.csv", **{k: (lambda q: 1, v) for k, v in ranges.items()})
    assert {entry["common_bd_rate"] for entry in compared(cli, path).values()} == {None}
    assert "do not rank" in cli("compare", path).ok().out


@pytest.mark.parametrize("anchor", [RESULTS / "jpeg.json", "VTM"])
def test_the_speed_plot_includes_the_anchor(anchor, monkeypatch):
    comparison = compare.compare([str(RESULTS / "webp.json")], str(anchor))
    monkeypatch.setattr(plots, "save", lambda figure, suffix: figure)
    figure = plots.speed(comparison, ".svg")
    *points, level = figure.axes[0].lines
    seconds = comparison.anchor.seconds and comparison.anchor.seconds.encoding
    assert [p.get_xydata().tolist() for p in points[1:]] == ([[[seconds, 0]]] if seconds else [])
    assert points[0].get_ydata() == pytest.approx(comparison.entries[0].bd_rate)
    assert level.get_ydata() == [0, 0]
    assert comparison.anchor.name in figure.legends[0].texts[-1].get_text()


@pytest.mark.parametrize("anchor", ["JPEG", "jpeg"])
def test_an_inputs_curve_wins_over_a_published_one_of_its_name(anchor, cli, tmp_path):
    shape = range(28, 38, 3)
    path = curve_file(tmp_path / "c.csv", Ours=(lambda q: 0.9, shape), JPEG=(lambda q: 1, shape))
    result = cli("compare", path, "--json", anchor=anchor).ok()
    assert json.loads(result.out)["Ours"]["bd_rate"] == pytest.approx(-10)
    assert "--anchor='JPEG (published)'" in result.err
    table = compared(cli, path, anchor="JPEG (published)", published="kodak")
    assert table["Ours"]["anchor"] == "JPEG (published)"


def test_a_curve_without_an_image_set_meets_published_ones_only_once_it_is_named(pair, cli):
    for arguments in (pair[0], "--anchor=VTM"), (pair[0], "VTM"), ("VTM", f"--anchor={pair[0]}"):
        cli("compare", *arguments).fails("a.json does not record", "--published", "tecnick")
        assert "of A are not checked" in cli("compare", *arguments, published="kodak").ok().out
    assert "not checked" not in cli("compare", RESULTS / "webp.json", "VTM").ok().out


def test_bd_range_gives_every_bd_rate_that_range_or_a_refusal(cli, tmp_path):
    def saving(q):
        return 2 ** ((q - 42) / 12)

    wide, short = range(24, 43, 3), range(26, 31)
    path = curve_file(
        tmp_path / "c.csv", a=(lambda q: 1, wide), b=(saving, wide), c=(saving, short)
    )
    outputs = f"{tmp_path}/t.tex,{tmp_path}/r.html"
    for entry in [*compared(cli, path, bd_range="27,29.5", output=outputs).values()][1:]:
        assert entry["quality_range"] == entry["common_range"] == [27, 29.5]
        assert entry["bd_rate"] == pytest.approx(100 * (saving(28.25) - 1))
    assert "b & $-54.81$ & $27.00$ & $29.50$" in (tmp_path / "t.tex").read_text()
    assert Page((tmp_path / "r.html").read_text()).texts.count("27.00 to 29.50 dB") == 6
    result = cli("compare", path, bd_range="30,40").fails("c covers 26.00 to 30.00 dB")
    assert f"{100 * (saving(35) - 1):.2f}" in result.out
    assert not cli("compare", path, bd_range="20,30").fails("a covers 24.00 to 42.00 dB").out


@pytest.mark.parametrize("flag", ["bd_range", "xlim", "ylim", "figure_size"])
@pytest.mark.parametrize("value", ["30", "3,1", "3,nan", "3,inf", "3-4", "", "3,4,5"])
def test_a_wrong_range_is_refused_by_its_flag(flag, value, pair, cli):
    cli("compare", *pair, **{flag: value}).fails(f"--{flag}")


def test_a_figure_has_the_limits_and_the_size_that_are_asked_for(cli, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(plots, "save", lambda figure, suffix: figures.append(figure) or b"")
    view = {"xlim": "0.2,0.5", "ylim": "28,33", "figure_size": "3.4,2.8"}
    cli("compare", RESULTS / "webp.json", "VTM", output=tmp_path / "f.pdf", **view).ok()
    (axes,) = figures[0].axes
    assert (axes.get_xlim(), axes.get_ylim()) == ((0.2, 0.5), (28, 33))
    assert figures[0].get_size_inches().tolist() == [3.4, 2.8]
    (webp,), line = curves.load(str(RESULTS / "webp.json")), axes.lines[0]
    marked = line.get_xydata()[:: line.get_markevery()]
    assert marked.T.ravel() == pytest.approx([*webp.bpp, *webp.scores["psnr"]])


@pytest.mark.parametrize(
    ("metric", "header", "values"),
    [
        ("lpips", "LPIPS", (0.4, 0.25, 0.1, 0.03)),
        ("ssimulacra2", "SSIMULACRA 2", (-20, 30, 60, 85)),
        ("psnr_yuv", "PSNR-YUV (dB)", (30, 33, 36, 40)),
    ],
)
def test_the_extra_metrics_are_axes(metric, header, values, cli, tmp_path):
    rows = [
        f"{n},{f * 2**i},{v}" for n, f in (("a", 0.2), ("b", 0.18)) for i, v in enumerate(values)
    ]
    (path := tmp_path / "c.csv").write_text("\n".join([f"name,bpp,{header}", *rows]))
    entry = compared(cli, path, metric=metric, output=tmp_path / "r.html")["b"]
    assert entry["bd_rate"] == pytest.approx(-10) and (entry["bd_psnr"] < 0) == (metric == "lpips")
    assert entry["quality_range"] == [min(values), max(values)]
    assert curves.METRICS[metric] in Page((tmp_path / "r.html").read_text()).texts


def test_ssimulacra_scores_of_the_uncorrected_port_are_marked(cli, tmp_path):
    result = json.loads((RESULTS / "webp.json").read_text())
    for facts, stale in ({"library": "ssimulacra2 0.3.0"}, True), ({"blur": "its authors'"}, False):
        path = tmp_path / "r.json"
        path.write_text(json.dumps(result | {"metrics": {"ssimulacra2": facts}}))
        assert ("evaluate it again" in cli("compare", path).ok().out) == stale


def test_a_sweeps_folder_gives_its_result_unless_that_is_stale(cli, tmp_path):
    result = json.loads((RESULTS / "compact-1.json").read_text())
    for number, point in enumerate(result["points"], 1):
        point["lmbda"] = number / 1000
        run = tmp_path / f"lmbda_{point['lmbda']:.12g}"
        shutil.copytree(FIXTURES / "workdir/checkpoints/2", run / f"checkpoints/{point['step']}")
        shutil.copy(FIXTURES / "workdir/run.json", run)
    cli("compare", tmp_path).fails("has not been evaluated", "lic-jax evaluate")
    (tmp_path / "results.json").write_text(json.dumps(result))
    expected = compared(cli, tmp_path / "results.json", anchor="VTM")
    assert compared(cli, tmp_path, anchor="VTM") == expected
    assert compared(cli, "VTM", anchor=tmp_path)["VTM (published)"]["anchor"] == result["name"]
    shutil.copytree(FIXTURES / "workdir/checkpoints/2", run / "checkpoints/999999")
    cli("compare", tmp_path).fails("not of the newest step", run.name)
    cli("compare", run / "checkpoints").fails("no sweep")


def test_published_curves_are_those_of_the_chosen_images(cli):
    flags = {"anchor": "VTM", "published": "clic2020-mobile"}
    clic = curves.publications("clic2020-mobile")["curves"]
    columns = [clic[name][column] for name in ("VTM", "HM") for column in ("bpp", "psnr")]
    assert compared(cli, "HM", **flags)["HM (published)"]["bd_rate"] == pytest.approx(
        bjontegaard.bd_rate(*columns, method="pchip")
    )
    text = cli("compare", FIXTURES / "result.json", **flags).ok().out
    assert "which split of CLIC" in text and "not checked" in text
    cli("compare", RESULTS / "webp.json", **flags).fails("different image sets")
    cli("compare", "ELIC", **flags).fails("on kodak, not on clic2020-mobile")
    assert "it has VTM" in cli("compare", FIXTURES / "result.json", published=IMAGE_SETS[3]).err


def test_an_ms_ssim_table_tells_what_each_model_was_trained_for(cli, tmp_path):
    names = "hyperprior-ms-ssim", "hyperprior", "BPG444", "ELIC-ms-ssim"
    cli("compare", *names, metric="ms_ssim", anchor="mbt2018", output=tmp_path / "t.csv").ok()
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert [row["Trained for"] for row in rows] == ["MS-SSIM", "MSE", "", "MS-SSIM"]
    assert "mbt2018 (published), trained for MSE" in rows[0]["Method"]
    assert "may be that model" in rows[0]["Method"]
    assert "Trained for" not in cli("compare", "hyperprior", "VTM").ok().out


@needs_shared
def test_the_other_published_curves_are_the_reference_figures():
    for images, reference in json.loads((SHARED / "reference/other_rd.json").read_text()).items():
        suffix = "-ms-ssim" if "MS-SSIM" in images else ""
        for name, figures in reference.items():
            (curve,) = curves.load(name + suffix, images.split(",")[0])
            assert (curve.bpp, curve.scores) == (figures["bpp"], curves.scores(figures))
            assert (curve.trained_for == "ms_ssim") == bool(suffix)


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


@pytest.mark.parametrize("model", shipped.CARDS)
def test_each_committed_curve_beats_jpeg(model, cli):
    path = RESULTS / f"{model}.json"
    (entry,) = json.loads(cli("compare", path, "--json", anchor="JPEG").ok().out).values()
    assert entry["bd_rate"] < 0
