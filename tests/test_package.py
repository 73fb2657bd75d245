"""The command line, the recipes, the layering, and installing."""

import ast
import dataclasses
import functools
import graphlib
import shutil
import sys

import pytest

import support
from lic_jax.cli import command, main, training
from lic_jax.methods.experiment import param_shapes
from support import ROOT

LAYERS = [
    "pictures",
    "native",
    "bitstream",
    "entropy",
    "nn",
    "methods",
    "runtime",
    "autoencoder",
    "pyramid",
    "codec",
    "data",
    "training",
    "evaluation",
    "workflows",
    "cli",
]


def test_help_imports_no_jax_and_the_package_no_tensorflow():
    script = """
import sys
from lic_jax.cli import main
assert all(main.run([name, "--help"]) == 0 for name in main.COMMANDS) and "jax" not in sys.modules
import jax
before = dict(jax.config.values)
import lic_jax.codec.codec, lic_jax.training.step
assert "tensorflow" not in sys.modules and before.items() <= jax.config.values.items()
"""
    assert support.run(sys.executable, "-c", script).count("usage:") == len(main.COMMANDS)


def test_help_prints_in_an_ascii_locale():
    env = {"PYTHONIOENCODING": "ascii"}
    assert "--lmbda" in support.run(sys.executable, "-m", "lic_jax", "train", "--help", env=env)


def test_help_shows_only_a_commands_own_flags(cli):
    text = cli("decompress", "--help").ok().out
    assert "--force" in text and "--lmbda" not in text


@pytest.mark.parametrize(
    ("argv", "words"),
    [
        ("compres", "did you mean compress"),
        ("compress a.png", "IN OUT"),
        ("compress a b --qualty=3", "--quality"),
        ("compress a b --quality=high", "quality"),
        ("train --flagfile=none.flags", "none.flags"),
        ("export --workdir=w", "--output"),
        ("info none.lic", "none.lic"),
        ("compress a b --model=typo.safetensors", "typo.safetensors"),
    ],
)
def test_a_wrong_command_gets_one_line(argv, words, cli):
    result = cli(*argv.split()).fails(words)
    assert not result.out and len(result.err.splitlines()) == 1


@pytest.mark.one_jax
@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("experiments/**/*.flags")), ids=lambda p: "-".join(p.parts[-3:])
)
def test_a_flagfile_parses_and_builds_its_models(path, capsys):
    def build(flags):
        lmbdas = command.numbers("lmbdas", flags.lmbdas) if name == "sweep" else [flags.lmbda]
        experiments = [training.request(flags, lmbda).new() for lmbda in lmbdas]
        assert param_shapes(experiments[-1].model())

    name = "sweep" if "--lmbdas" in path.read_text() else "train"
    argv = support.argv(flagfile=path, train_data="photos", workdir="run")
    dataclasses.replace(main.COMMANDS[name], run=build)(argv)
    assert not capsys.readouterr().err


@functools.cache
def imports():
    """Each of our modules, and all that it imports anywhere, inside functions too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "lic_jax").rglob("*.py")
    }
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                found[name] |= {module if module in paths else node.module for module in inner}
    return found


@pytest.mark.parametrize("package", LAYERS)
def test_a_package_imports_only_those_before_it(package):
    later = tuple(f"lic_jax.{name}." for name in LAYERS[LAYERS.index(package) + 1 :])
    for name, imported in imports().items():
        if f"{name}.".startswith(f"lic_jax.{package}."):
            assert not [module for module in imported if f"{module}.".startswith(later)], name


def test_only_the_compiler_imports_numba_or_llvmlite():
    users = {
        name
        for name, imported in imports().items()
        if {module.split(".")[0] for module in imported} & {"numba", "llvmlite"}
    }
    assert users == {"lic_jax.native.compiler"}


def test_no_modules_import_each_other():
    graphlib.TopologicalSorter(imports()).prepare()


def test_pictures_and_integer_coding_need_no_jax():
    packages = "pictures", "native", "bitstream", "entropy", "pyramid.integer"
    names = [name for name in imports() if name.removeprefix("lic_jax.").startswith(packages)]
    names.remove("lic_jax.bitstream.tfc_engine")  # TensorFlow itself imports JAX.
    script = f"import sys, {', '.join(names)}; assert 'jax' not in sys.modules"
    assert len(names) > 30
    support.run(sys.executable, "-c", script)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job(source, photos, tmp_path):
    """Its dependencies are this environment's; the package itself comes from the install."""
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    target, origin = tmp_path / "site", f"git+file://{ROOT}"
    if source == "wheel":
        support.run("git", "clone", ROOT, tmp_path / "clone")
        support.run(sys.executable, "-m", "build", "--wheel", "-o", tmp_path, tmp_path / "clone")
        shutil.rmtree(tmp_path / "clone")
        (origin,) = tmp_path.glob("*.whl")
    support.run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", target, origin)
    options = {"env": {"PYTHONPATH": str(target)}, "cwd": tmp_path}
    script = "import lic_jax; print(lic_jax.__file__)"
    assert str(target) in support.run(sys.executable, "-c", script, **options)
    for line in [
        f"train --method=mbt2018 --size=tiny --steps=2 --train_data={photos} --workdir=run",
        "export --workdir=run --output=m.safetensors",
        f"compress {photos}/0.png a.lic --model=m.safetensors",
        "decompress a.lic a.png --model=m.safetensors",
        f"compress {photos}/0.png shipped.lic",
        "compare VTM --anchor=JPEG",
    ]:
        support.run(target / "bin/lic-jax", *line.split(), **options)
    assert (tmp_path / "a.png").stat().st_size
