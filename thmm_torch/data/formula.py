"""R-style formulas to scaled design matrices. A formula can name columns and listed functions, and nothing else."""

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.data.r_spelling import in_pythons_spelling, refuse_other_packages_forms
from thmm_torch.errors import InputError
from thmm_torch.reading.ordering import rank_labels
from thmm_torch.reading.table import Table

_MATHS = ("log", "log10", "log2", "log1p", "exp", "sqrt", "abs", "sin", "cos", "minimum", "maximum")
_OF_TIMES = ("hour", "day_of_year")
_FUNCTIONS = (*_MATHS, *_OF_TIMES, "cosinor", "C", "I", "bs", "cr", "cc", "poly", "center", "scale")
_CASTS = ("as_number", "as_whole_number")  # R's as.numeric and as.integer
_SYNTAX = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Constant, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)
# Quoted text, a name in backticks, or a bare name (R allows dots in it) with what follows it.
_TOKEN = re.compile(r"""("[^"]*"|'[^']*')|`([^`]+)`|(?<![\w.])([^\W\d][\w.]*)(\s*(?:\(|=(?!=)))?""")
_ALIAS = re.compile(r"column_\d+_")
_LEVEL = re.compile(r"\[[^]]*\]")
_NO_TERMS = re.compile(r"\s*~?\s*1?\s*")
_MOST_TERMS = 60  # more is taken for a mistake, such as a column of times used as a factor
# Terms whose correlation matrix has an eigenvalue under this, such as a year and its square, are made orthogonal.
_NEARLY_COLLINEAR = 0.01


def _cosinor(x: Any, period: float) -> dict[str, Any]:
    return {"cos": np.cos(2 * np.pi * x / period), "sin": np.sin(2 * np.pi * x / period)}


def _as_number(x: Any) -> Any:
    if isinstance(x.dtype, pd.CategoricalDtype):
        raise TypeError("labels have no value as numbers. Compare them with one level, as in I(sex == 'F').")
    return x.astype(float)


_CONTEXT = {name: getattr(np, name) for name in _MATHS} | {
    "pi": np.pi,
    "cosinor": _cosinor,
    "as_number": _as_number,
    "as_whole_number": lambda x: np.trunc(_as_number(x)),
    "hour": lambda time: (time - time.dt.floor("D")) / pd.Timedelta(hours=1),
    "day_of_year": lambda time: time.dt.day_of_year.astype(float),
}


@dataclass(frozen=True, eq=False)
class Design:
    """A formula with the levels, knots and scaling that it learned from the fitted data. It has no intercept column."""

    formula: str
    names: list[str]
    centre: np.ndarray  # [terms]
    sd: np.ndarray  # [terms]
    rotation: np.ndarray  # [terms, terms] from the standardised terms to the fitted ones; mostly the identity
    columns: dict[str, str]  # the alias that the parser sees, to the user's column
    kinds: dict[str, str]  # by alias: "number", "time" or "label"
    levels: dict[str, list[str]]  # by alias, for labels
    recipe: Any  # formulaic's ModelSpec, or None without terms

    @classmethod
    def learn(
        cls, formula: str, table: Table, fixed: Collection[str] = (), saved: dict | None = None, rotates: bool = True
    ) -> "Design":
        """Compile a formula, and learn its levels, knots and scaling from a table.

        `fixed` names terms whose coefficients the user gives. `saved`, from `to_saved`, overrules the table. Unless it
        `rotates`, each fitted term is one of the user's even where they are nearly collinear.
        """
        if not isinstance(formula, str):
            raise InputError(f"A formula is text such as '~ depth', not {formula!r}.")
        if _NO_TERMS.fullmatch(formula):
            return cls(formula, [], np.zeros(0), np.ones(0), np.eye(0), {}, {}, {}, None)
        parsed, columns, uses = _parse(formula, table)
        kinds = {
            alias: uses.get(alias) or ("number" if table.is_numeric(column) else "label")
            for alias, column in columns.items()
        }
        levels = {alias: _levels(table, columns[alias]) for alias, kind in kinds.items() if kind == "label"}
        if saved:
            from formulaic import ModelSpec

            kinds = saved["kinds"]
            levels = saved["levels"]
            parsed = ModelSpec(parsed, transform_state=_from_json(saved["knots"]))
        matrix = _evaluate(formula, parsed, table, columns, kinds, levels)
        if "Intercept" not in matrix.columns:
            raise InputError(
                f"The formula {formula!r} removes the intercept, which is needed. Take out '0 +' or '- 1'."
            )
        values = matrix.to_numpy(float)[:, 1:]
        names = [_ALIAS.sub(lambda alias: columns.get(alias[0], alias[0]), name) for name in matrix.columns[1:]]
        if saved:
            if names != saved["terms"]:
                raise ValueError(f"the terms of {formula!r} are not the saved ones")
            centre, sd, rotation = (np.array(saved[name], dtype=float) for name in ("centre", "sd", "rotation"))
        else:
            _check_independent(formula, table, names, values)
            centre = values.mean(0)
            sd = values.std(0)
            rotation = orthogonalising((values - centre) / sd, ~np.isin(names, list(fixed)) & rotates)
        return cls(formula, names, centre, sd, rotation, columns, kinds, levels, matrix.model_spec)

    def to_saved(self) -> dict[str, Any]:
        scaling = {name: getattr(self, name).tolist() for name in ("centre", "sd", "rotation")}
        knots = _to_json(self.recipe.transform_state if self.recipe else {})
        return {"terms": self.names, **scaling, "kinds": self.kinds, "levels": self.levels, "knots": knots}

    @property
    def is_rotated(self) -> bool:
        return not np.array_equal(self.rotation, np.eye(len(self.names)))

    def matrix(self, table: Table) -> np.ndarray:
        """The design matrix [rows, terms] in the table's order, centred and scaled as on the fitted data."""
        if self.recipe is None:
            return np.zeros((len(table), 0))
        matrix = _evaluate(self.formula, self.recipe, table, self.columns, self.kinds, self.levels)
        standardised = (matrix.to_numpy(float)[:, 1:] - self.centre) / self.sd
        return standardised @ self.rotation if self.is_rotated else standardised


def covariates_of(formula: str, table: Table) -> dict[str, str | None]:
    """Name the columns that a formula reads, each with "time" or "label" if the formula treats it as one."""
    if _NO_TERMS.fullmatch(formula):
        return {}
    _, columns, uses = _parse(formula, table)
    return {column: uses.get(alias) for alias, column in columns.items()}


def orthogonalising(standardised: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Find the rotation [terms, terms] that makes the `free` terms orthogonal, if they are nearly collinear.

    Without it, the optimiser and the standard errors would depend on where a covariate's zero lies.
    """
    rotation = np.eye(len(free))
    triangle = np.linalg.qr(standardised[:, free] / np.sqrt(len(standardised)), mode="r")
    if free.any() and np.linalg.svd(triangle, compute_uv=False).min() ** 2 < _NEARLY_COLLINEAR:
        rotation[np.ix_(free, free)] = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
    return rotation


def _to_json(state: Any) -> Any:
    """Turn what formulaic's transforms have learned into JSON's types. Its mappings may have numbers as keys."""
    if isinstance(state, dict):
        return {"items": [[_to_json(key), _to_json(value)] for key, value in state.items()]}
    if isinstance(state, np.ndarray):
        return {"array": state.tolist()}
    if isinstance(state, list | tuple):
        return [_to_json(value) for value in state]
    return state.item() if isinstance(state, np.generic) else state


def _from_json(saved: Any) -> Any:
    if isinstance(saved, dict):
        return np.array(saved["array"]) if "array" in saved else {k: _from_json(v) for k, v in saved["items"]}
    return [_from_json(value) for value in saved] if isinstance(saved, list) else saved


def _parse(formula: str, table: Table) -> tuple[Any, dict[str, str], dict[str, str]]:
    """Swap every column for an alias, so that no user's text reaches `eval`, and vet what is left."""
    from formulaic import Formula, SimpleFormula

    aliases: dict[str, str] = {}

    def substitute(match: re.Match) -> str:
        quoted, ticked, bare, follower = match.groups()
        is_constant = bare in ("True", "False", "None", "np.pi") or (bare == "pi" and not table.find(bare))
        if quoted or follower or is_constant:
            return match[0].removeprefix("np.")
        column = table.column(ticked or bare)
        return aliases.setdefault(column, f"column_{len(aliases)}_")

    refuse_other_packages_forms(formula)
    safe = _TOKEN.sub(substitute, in_pythons_spelling(formula))
    if "`" in safe:
        raise InputError(f"The formula {formula!r} has a stray backtick. Write a name with spaces as `sea ice`.")
    try:
        parsed = Formula(safe)
    except Exception as error:
        raise InputError(
            f"The formula {formula!r} cannot be read ({_first_line(error)}). Write it as '~ a + b'."
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"The formula {formula!r} must have one side only, as in '~ a + b'.")
    uses: dict[str, str] = {}
    for term in parsed:
        for factor in term.factors:
            _vet(formula, factor.expr, set(aliases.values()), uses)
    return parsed, {alias: column for column, alias in aliases.items()}, uses


def _vet(formula: str, code: str, aliases: set[str], uses: dict[str, str]) -> None:
    """Refuse code that is more than arithmetic on columns. Note in `uses` those that it takes as times or labels."""
    refusal = InputError(
        f"The formula {formula!r} may hold only columns, numbers, arithmetic and the functions "
        f"{', '.join(_FUNCTIONS)}, s. Make a column of anything else, and name that."
    )
    try:
        nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    except (SyntaxError, ValueError):
        raise refusal from None
    for node in nodes:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in _FUNCTIONS + _CASTS:
            if node.args and isinstance(node.args[0], ast.Name) and node.func.id in (*_OF_TIMES, "C"):
                uses[node.args[0].id] = "label" if node.func.id == "C" else "time"
        elif isinstance(node, ast.Name):
            if node.id not in (*aliases, *_FUNCTIONS, *_CASTS, "pi"):
                raise refusal
        elif not isinstance(node, _SYNTAX + _OPERATORS):
            raise refusal


def _levels(table: Table, column: str) -> list[str]:
    labels = table.text(column)
    levels = rank_labels(labels[pd.notna(labels)])[1]
    if len(levels) > _MOST_TERMS:
        remedy = f'For a time, write hour({column}); for the animals, s({column}, bs="re").'
        raise table.error(column, [], f"has {len(levels):,} different labels, too many for a factor", remedy)
    return levels


def _evaluate(
    formula: str, recipe: Any, table: Table, columns: dict[str, str], kinds: dict[str, str], levels: dict[str, list]
) -> Any:
    frame = pd.DataFrame(index=pd.RangeIndex(len(table)))
    for alias, column in columns.items():
        values = {"number": table.numbers, "time": table.times, "label": table.text}[kinds[alias]](column)
        missing = pd.isna(values)
        if missing.any():
            remedy = f"The formula {formula!r} needs it on every row: fill it in, or remove those rows or that term."
            raise table.error(column, missing, "is a missing covariate", remedy)
        if alias in levels:
            unseen = ~np.isin(values, levels[alias])
            if unseen.any():
                raise table.error(column, unseen, "was not in the fitted data", f"Use {', '.join(levels[alias])}.")
            values = pd.Categorical(values, categories=levels[alias])
        frame[alias] = values
    try:
        with np.errstate(all="ignore"):
            matrix = recipe.get_model_matrix(frame, context=_CONTEXT, na_action="ignore")
    except Exception as error:
        reason = _ALIAS.sub(lambda alias: columns.get(alias[0], alias[0]), _first_line(error))
        raise InputError(f"The formula {formula!r} cannot be computed on {table.name}: {reason}") from None
    for name, broken in (~np.isfinite(matrix.astype(float))).items():
        if broken.any():
            column = columns[_ALIAS.findall(name)[0]]
            remedy = "Change the formula or remove those rows: log(x + 1), for instance, allows zeros."
            raise table.error(column, broken.to_numpy(), f"gives no finite number in {formula!r}", remedy)
    return matrix


def _check_independent(formula: str, table: Table, names: list[str], values: np.ndarray) -> None:
    if len(names) > _MOST_TERMS:
        raise InputError(f"The formula {formula!r} makes {len(names)} terms; simplify it to {_MOST_TERMS} or fewer.")
    centred = values - values.mean(0)
    left = np.zeros(len(names))  # what each term adds to those before it
    diagonal = np.abs(np.diag(np.linalg.qr(centred, mode="r")))
    left[: len(diagonal)] = diagonal
    for name, adds, column, raw in zip(names, left, centred.T, values.T, strict=True):
        if np.ptp(raw) == 0 or adds <= 1e-8 * np.linalg.norm(column):
            raise InputError(
                f"In {table.name}, the term {name!r} of {formula!r} is constant or repeats the terms before it. "
                + _remedy_for_repeating(name)
            )


def _remedy_for_repeating(name: str) -> str:
    if re.search(r"(?<![\w.])c[rc]\(", name):
        return "Add constraints='center' to it. If it has that, lower its df or remove the other term in its covariate."
    if re.search(r"(?<![\w.])(bs|poly)\(", name):
        return "Remove any other term in its covariate, or lower its degrees of freedom."
    return f"Remove {re.sub(_LEVEL, '', name)} from the formula."


def _first_line(error: Exception) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0]
