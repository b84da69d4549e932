"""import-linter keeps the layers apart. This keeps private names at home."""

import ast

from tests.helpers import ROOT

NOT_OURS = {"_replace", "_asdict", "_fields", "_exit"}


def test_no_package_reads_a_private_name_of_another():
    defined, used = {}, []
    for path in (ROOT / "carma_abm").rglob("*.py"):
        package = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("carma_abm"):
                used += [(package, alias.name) for alias in node.names]
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load):
                used += [(package, node.attr)] * (getattr(node.value, "id", "") != "self")
            names = [getattr(node, key, "") for key in ("attr", "id") if isinstance(getattr(node, "ctx", 0), ast.Store)]
            defined.setdefault(package, set()).update(names, [node.name] if isinstance(node, ast.FunctionDef) else [])
    ours = set().union(*defined.values()) - NOT_OURS
    private = [(package, name) for package, name in used if name[0] == "_" != name[1:2] and name in ours]
    assert [(package, name) for package, name in private if name not in defined[package]] == []
