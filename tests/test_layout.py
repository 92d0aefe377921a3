import ast
import re
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import fecund as fc

ROOT = Path(__file__).resolve().parents[1]
# From the bottom, as the table in docs/contributing.md lists them.
FLOORS = re.findall(
    r"^\| `(\w+)(?:/|\.py)` \|", (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8"), re.M
)
TREES = {
    ".".join(path.relative_to(ROOT / "src").with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_bytes()
    )
    for path in (ROOT / "src" / "fecund").rglob("*.py")
}


def imported(nodes):
    """The modules that these nodes import."""
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (member if member in TREES else node.module for member in members)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def ours(module):
    """Our modules that this one imports anywhere: inside functions and for type checking too."""
    return set(imported(ast.walk(TREES[module]))) & TREES.keys()


@cache
def libraries_loaded_by(module):
    if module not in TREES:
        return set() if module.split(".")[0] in sys.stdlib_module_names else {module}
    body = [
        inner
        for node in TREES[module].body
        for inner in (node.body if isinstance(node, ast.With) else [node])
    ]
    return set().union(*map(libraries_loaded_by, imported(body)))


def test_no_import_runs_in_a_circle():
    assert len(list(TopologicalSorter({module: ours(module) for module in TREES}).static_order())) > 100


def test_a_floor_imports_only_those_below_it():
    def floor(module):
        # The package itself hands out every public name, so only the command line may use it.
        return FLOORS.index(module.split(".")[1] if "." in module else "cli")

    below_the_top = TREES.keys() - {"fecund", "fecund.__main__"}
    assert [
        (module, other) for module in below_the_top for other in ours(module) if floor(other) > floor(module)
    ] == []


def test_an_import_inside_a_function_spares_loading_a_library():
    needless = [
        (module, other)
        for module, tree in TREES.items()
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        for other in imported(ast.walk(function))
        if libraries_loaded_by(other) <= libraries_loaded_by(module)
    ]
    assert needless == []


def test_a_member_with_an_underscore_is_used_only_where_its_class_is_defined():
    def is_own(node):
        return ast.unparse(node.value) in ("self", "cls", "super()")

    def reached(tree):
        members = [
            n
            for n in ast.walk(tree)
            if isinstance(n, ast.Attribute) and re.match("_[a-z]+[^_]*(_[^_]+)*$", n.attr)
        ]
        defined = {node.attr for node in members if is_own(node)}
        for kind in ast.walk(tree):
            if isinstance(kind, ast.ClassDef):
                defined |= {
                    getattr(n, "name", None) or ast.unparse(getattr(n, "target", n)) for n in kind.body
                }
        return [ast.unparse(node) for node in members if node.attr not in defined]

    assert {module: found for module, tree in TREES.items() if (found := reached(tree))} == {}


def test_every_export_is_described_and_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in fc.__all__ if not getattr(fc, name).__doc__] == []
    assert [name for name in fc.__all__ if not re.search(rf"`(fc\.)?{name}\b", reference)] == []


def test_maximum_likelihood_imports_nothing_slow():
    program = (
        "import sys, fecund as fc, fecund.cli.main, fecund.cli.fit_results;"
        "fc.BetaGeometric().fit(fc.Counts({1: 9, 2: 4, 3: 3, 6: 1})).summary();"
        "slow = 'pymc', 'arviz', 'numba', 'matplotlib', 'scipy', 'statsmodels', 'formulaic';"
        "print([m for m in slow if m in sys.modules])"
    )
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.strip() == "[]"
    )


def is_text_or_list(node):
    is_text = isinstance(node, ast.JoinedStr) or (
        isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    return is_text or isinstance(node, ast.List | ast.Tuple)


def test_no_text_or_list_is_multiplied_by_a_truth_value():
    def is_truth_value(node):
        is_named_so = re.search(r"(^|\.)(bool\(|is_|has_)", ast.unparse(node))
        return isinstance(node, ast.Compare | ast.BoolOp | ast.UnaryOp) or is_named_so

    found = [
        (module, node.lineno)
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)
        if is_text_or_list(node.left) and is_truth_value(node.right)
    ]
    assert found == []


def test_every_note_has_a_code_that_programs_can_rely_on():
    makers = ("Note", "Note.routine", "Note.warning")
    codes = [
        node.args[0]
        for tree in TREES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) in makers
    ]
    written = [code for code in codes if isinstance(code, ast.Constant | ast.JoinedStr)]
    assert len(written) > 100
    assert [
        ast.unparse(code) for code in written if not re.fullmatch(r"'[a-z0-9_]+'", ast.unparse(code))
    ] == []
